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
_GROUPS = ("rotation", "translation", "time offset")
PRIOR_SIGMA = np.repeat([0.04, 0.05, 0.03], _SIZES)
WALK = np.repeat([2e-5, 5e-5, 1e-5], _SIZES)
RESOLUTION = np.repeat([5e-4, 4e-3, 3e-4], _SIZES)
"""Unmodelled effects can mimic errors this small, however long the flight."""
SIGNIFICANCE = 25.0
OVERCONFIDENCE = 3.0
"""Errors of a map last for many frames, while the smoother takes each frame's as new."""
OBSERVED_SHARE = 0.5
"""A parameter counts as observed once its uncertainty is this share of the prior's."""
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
        self._groups = np.repeat(np.arange(len(_GROUPS) * shape[0]), _SIZES * shape[0])
        self.sigma: Array = np.broadcast_to(PRIOR_SIGMA * self._enabled, shape).copy()
        self._applied: Array = np.zeros(shape)
        self._moved: Array = np.zeros(shape)

    def prior_sigmas(self) -> Array:
        """The uncertainty of the configured values."""
        return np.tile(PRIOR_SIGMA, len(self._names))

    def walk_sigmas(self, interval_s: float) -> Array:
        """How far each parameter may have moved since the last frame."""
        walk = WALK * np.sqrt(interval_s) * self.is_free
        return np.asarray(np.hypot(walk, RELINEARISATION_SHARE * self._moved).ravel())

    def follow(self, solution: Solution, applied: Array) -> None:
        """Note the values that the smoother has moved to."""
        if not self._enabled:
            return
        applied, (estimate, variance) = (
            applied.reshape(self.sigma.shape),
            self._against_first(solution),
        )
        self.sigma = np.minimum(
            np.sqrt(np.abs(variance) + (estimate - applied) ** 2), 2 * PRIOR_SIGMA
        )
        change = np.abs(applied - self._applied)
        self._moved, self._applied = np.where(change > RESOLUTION, change, 0.0), applied

    def is_plausible(self) -> bool:
        """Whether every correction is one that a merely careless calibration could need."""
        return bool((np.abs(self._applied) < 10 * PRIOR_SIGMA).all())

    def update(self, stamp_ns: int, solution: Solution) -> list[Notice]:
        """Free, one after another, the groups of parameters that it costs most to hold."""
        notices = []
        while self._enabled and (freed := self._most_wrong(solution)) is not None:
            sensor, group = divmod(int(self._groups[freed[0]]), len(_GROUPS))
            if not self.is_free.ravel()[self._groups == self._groups[freed[0]]].any():
                text = f"The configured {_GROUPS[group]} of {self._names[sensor]} does not fit"
                notices.append(Notice(stamp_ns, f"{text} the flight, and is now being estimated."))
            self.is_free = self.is_free.copy()
            self.is_free.ravel()[freed] = True
        return notices

    def _most_wrong(self, solution: Solution) -> Array | None:
        """The observed parameters of the group whose release would help most, if significantly."""
        held = np.flatnonzero(~self.is_free)
        if not len(held):
            return None
        kind = held % CALIBRATION_SIZE
        covariance = OVERCONFIDENCE * solution.calibration_covariance[np.ix_(held, held)]
        information = np.linalg.inv(covariance + np.diag(RESOLUTION[kind] ** 2))
        pull = information @ solution.calibration[held]
        is_observed = information.diagonal() > (OBSERVED_SHARE * PRIOR_SIGMA[kind]) ** -2.0
        # One wrong number discredits its whole group, and holding the rest would bend the fit.
        follows = is_observed & np.isin(self._groups[held], self._groups[self.is_free.ravel()])
        if follows.any():
            return held[follows]
        if pull @ solution.calibration[held] < SIGNIFICANCE:
            return None
        best, most = None, SIGNIFICANCE
        for group in np.unique(self._groups[held[is_observed]]):
            members = np.flatnonzero(is_observed & (self._groups[held] == group))
            gain = pull[members] @ np.linalg.solve(
                information[np.ix_(members, members)], pull[members]
            )
            # Of two sensors that only disagree with each other, the earlier keeps its values.
            gain *= 1 - 0.3 / (1 + group // len(_GROUPS))
            if gain > most:
                best, most = held[members], gain
        return best

    def _against_first(self, solution: Solution) -> tuple[Array, Array]:
        """Estimates and variances, the other sensors' given what is held of the first one.

        Two sensors show how they sit against each other long before either does against the IMU.
        """
        estimate, covariance = solution.calibration.copy(), solution.calibration_covariance
        variance, held = covariance.diagonal().copy(), np.flatnonzero(~self.is_free[0])
        coupling = covariance[held, CALIBRATION_SIZE:]
        gain = np.linalg.solve(covariance[np.ix_(held, held)], coupling)
        estimate[CALIBRATION_SIZE:] -= estimate[held] @ gain
        variance[CALIBRATION_SIZE:] -= (gain * coupling).sum(axis=0)
        return estimate.reshape(self.is_free.shape), variance.reshape(self.is_free.shape)
