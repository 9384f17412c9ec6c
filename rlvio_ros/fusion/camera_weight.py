"""How much the camera counts beside the LiDAR."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rlvio_ros.measurements import NS_PER_S, Information, LidarConstraint

WEAK_LIDAR_SIGMA_M, LEAST_CAMERA_WEIGHT = 0.02, 0.08
DEPTHLESS_NS = 8 * NS_PER_S // 10
"""For this long the camera is still guessing its depths, and is sure of a wrong speed."""


def camera_weight(lidar: LidarConstraint | None, age_ns: int) -> float:
    """Less than one where the LiDAR sees every direction well.

    Moving objects and blur bias a camera in ways that its own residuals do not show, and there it
    has little to add.
    """
    if lidar is None or lidar.information is None or lidar.constrained_directions < 6:
        return 1.0
    if age_ns < DEPTHLESS_NS:
        return 1e-4
    weakest = max(float(np.linalg.eigvalsh(lidar.information.hessian[3:6, 3:6])[0]), 1e-9)
    return float(np.clip(1 / (weakest * WEAK_LIDAR_SIGMA_M**2), LEAST_CAMERA_WEIGHT, 1.0))


def scaled(information: Information, weight: float) -> Information:
    """The same cost at another weight."""
    return replace(
        information, hessian=weight * information.hessian, gradient=weight * information.gradient
    )
