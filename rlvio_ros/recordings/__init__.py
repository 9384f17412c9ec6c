"""Recordings in, results out."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rlvio_ros.recordings.recording import Recording


def open_recording(
    path: Path | str, preset_or_file: str | None = None, overrides: Sequence[str] = ()
) -> Recording:
    """Open a bag or a KITTI drive, and complete the configuration from what it holds."""
    # Imported here so that writing results does not load the decoders and their kernels.
    from rlvio_ros.recordings.opening import open_source, settings_for
    from rlvio_ros.recordings.recording import Recording

    source = open_source(Path(path))
    return Recording(source, settings_for(source, preset_or_file, overrides))
