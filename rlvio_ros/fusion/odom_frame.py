"""Turns the estimator's `world` into a level `odom` that never jumps (REP 105)."""

from __future__ import annotations

import numpy as np

from rlvio_ros.geometry import invert, make_transform, rotation_between
from rlvio_ros.information import pose_step, step_pose
from rlvio_ros.measurements import Array

CORRECTION_RATE = np.array([0.1, 0.3])
"""The fastest that a correction is passed on, in rad/s and m/s."""
CORRECTION_PER_DISTANCE = 0.1


class OdomFrame:
    """Levels once, and afterwards spreads any large correction over the following frames."""

    def __init__(self) -> None:
        self.is_level = False
        self._T_odom_world = np.eye(4)
        self._withheld = np.zeros(6)

    def level(self, gravity: Array) -> Array:
        """Fix the vertical for good: following a wandering estimate would bend the trajectory."""
        R = rotation_between(-gravity, np.array([0.0, 0.0, 1.0]))
        self._T_odom_world, self.is_level = make_transform(R, np.zeros(3)), True
        return self._T_odom_world

    def follow(self, predicted: Array, corrected: Array, speed: float, interval_s: float) -> Array:
        """`T_odom_world` after the smoother has corrected a predicted pose."""
        if not self.is_level:
            return self._T_odom_world
        owed = pose_step(corrected, step_pose(predicted, self._withheld)).reshape(2, 3)
        allowed = (CORRECTION_RATE + np.array([0.0, CORRECTION_PER_DISTANCE * speed])) * interval_s
        share = 1 - allowed / np.maximum(np.linalg.norm(owed, axis=1), allowed)
        self._withheld = (owed * share[:, None]).ravel()
        if not share.any():
            return self._T_odom_world
        shown = step_pose(corrected, self._withheld)
        return np.asarray(self._T_odom_world @ shown @ invert(corrected))

    def withheld_variance(self) -> Array:
        """The squared rotation and translation by which `odom` still lags the estimate."""
        return np.asarray((self._withheld.reshape(2, 3) ** 2).sum(axis=1))
