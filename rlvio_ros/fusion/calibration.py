"""Decides when a calibration parameter may leave its configured value (LIC-Fusion II-A, II-C).

The smoother always gathers evidence on every parameter, but a parameter that is merely uncertain
would wander and carry the pose with it. So each is held until the flight shows it to be wrong.
"""

from __future__ import annotations

import numpy as np

from rlvio_ros.config import Config
from rlvio_ros.fusion.smoother import Solution
from rlvio_ros.measurements import CALIBRATION_SIZE, Array, Notice

_SIZES = (3, 3, 1)
_GROUPS = (("rotation", slice(0, 3)), ("translation", slice(3, 6)), ("time offset", slice(6, 7)))
PRIOR_SIGMA = np.repeat([0.04, 0.05, 0.03], _SIZES)
WALK = np.repeat([2e-5, 5e-5, 1e-5], _SIZES)
RESOLUTION = np.repeat([4e-4, 3e-3, 2e-4], _SIZES)
"""Unmodelled effects can mimic errors this small, however long the flight."""
SIGNIFICANCE = 25.0
RELINEARISATION_SHARE = 0.3
"""Evidence gathered at a value that has since moved is off by about this share of the move."""


class CalibrationGate:
    """Which parameters are free, and how wrong each may still be."""

    def __init__(self, config: Config) -> None:
        self._enabled = config.fuser.online_calibration
        self._names = [f"lidars.{index}" for index in range(len(config.lidars))]
        self._names += [f"cameras.{index}" for index in range(len(config.cameras))]
        shape = (len(self._names), CALIBRATION_SIZE)
        self.is_free = np.zeros(shape, bool)
        self.sigma = np.broadcast_to(PRIOR_SIGMA * self._enabled, shape).copy()
        self._applied, self._moved = np.zeros(shape), np.zeros(shape)

    def prior_sigmas(self) -> Array:
        """The uncertainty of the configured values."""
        return np.tile(PRIOR_SIGMA, len(self._names))

    def walk_sigmas(self, interval_s: float) -> Array:
        """How far each parameter may have moved since the last frame."""
        walk = WALK * np.sqrt(interval_s) * self.is_free
        return np.asarray(np.hypot(walk, RELINEARISATION_SHARE * self._moved).ravel())

    def update(self, stamp_ns: int, solution: Solution, applied: Array) -> list[Notice]:
        """Free each group of parameters whose estimate is significantly off."""
        if not self._enabled:
            return []
        estimate = solution.calibration.reshape(self.is_free.shape)
        variance = solution.calibration_covariance.diagonal().reshape(estimate.shape)
        self.sigma = np.sqrt(np.maximum(variance, 0) + (estimate - applied) ** 2)
        change = np.abs(applied - self._applied)
        self._moved, self._applied = np.where(change > RESOLUTION, change, 0.0), applied
        score = estimate**2 / (variance + RESOLUTION**2)
        notices = []
        for sensor in np.flatnonzero(((score > SIGNIFICANCE / 3) & ~self.is_free).any(axis=1)):
            for name, group in _GROUPS:
                if score[sensor, group].sum() > SIGNIFICANCE and not self.is_free[sensor, group][0]:
                    self.is_free = self.is_free.copy()
                    self.is_free[sensor, group] = True
                    text = f"The configured {name} of {self._names[sensor]} does not fit the"
                    notices.append(Notice(stamp_ns, f"{text} flight, and is now being estimated."))
        return notices
