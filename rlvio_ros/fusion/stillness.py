"""Recognises standing on the ground, for the directions that no other sensor sees.

From ground level a LiDAR often cannot see sliding or turning at all. Anything that flies or drives
wobbles, though, so an IMU that reads the same from frame to frame is very likely at rest.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from rlvio_ros.measurements import Array

FRAMES = 5
LIMITS = np.array([0.004, 0.08])
"""However noisy the IMU, its frame means may scatter by no more than this (rad/s, m/s^2)."""
LARGEST_GYRO_BIAS = 0.03


class Stillness:
    """The IMU's mean reading in each of the last few frames."""

    def __init__(self) -> None:
        self._means: deque[Array] = deque(maxlen=FRAMES)
        self._limits = LIMITS

    def note(self, times_s: Array, samples: Array, densities: Array) -> None:
        """Take one frame's samples."""
        # Tapering the ends keeps the rotors' tone out of the mean.
        weights = np.sin(np.pi * times_s / times_s[-1]) + 1e-9
        self._means.append(weights @ samples / weights.sum())
        self._limits = np.minimum(2 * densities / np.sqrt(times_s[-1]), LIMITS)

    def rate_at_rest(self) -> Array | None:
        """What the gyro reads, if the vehicle is still."""
        if len(self._means) < 3:
            return None
        means = np.array(self._means)
        is_steady = (means.std(axis=0, ddof=1) < np.repeat(self._limits, 3)).all()
        return (
            means[-1, :3] if is_steady and np.abs(means[:, :3]).max() < LARGEST_GYRO_BIAS else None
        )
