"""A TUM file that is whole after every pose."""

from __future__ import annotations

import os
from pathlib import Path

from rlvio_ros.evaluation.files import tum_row
from rlvio_ros.measurements import Pose


class TrajectoryFile:
    """Hands each row to the operating system at once, so that a killed process loses none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.poses = 0
        self._size = 0
        self._file = path.open("xb", buffering=0)

    def append(self, pose: Pose) -> None:
        """Add a row, or on a full disk no part of it."""
        row = tum_row(pose.stamp_ns, pose.T_odom_body).encode()
        try:
            written = 0
            while written < len(row):
                written += self._file.write(row[written:])
        except OSError as error:
            self._file.truncate(self._size)
            self._file.seek(self._size)
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self._size += len(row)
        self.poses += 1

    def sync(self) -> None:
        """Wait until the rows would outlast a power cut."""
        if not self._file.closed:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Release the file."""
        self._file.close()
