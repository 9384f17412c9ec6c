"""One verdict on the pose, from what constrains it and how uncertain it is."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from rlvio_ros.config import Config
from rlvio_ros.config.rig import CameraConfig, LidarConfig
from rlvio_ros.measurements import NS_PER_S, Array, Health, LidarConstraint, VisualConstraint

ENOUGH_LANDMARKS = 10
SENSOR_TIMEOUT_NS = NS_PER_S
UNCONSTRAINED_TIMEOUT_NS = NS_PER_S
LOST_VELOCITY_SIGMA = 0.5
CONTRADICTIONS = 4
LAGGING_M = 0.1
DRIFT_PER_METRE = np.array([[1e-5, 5e-4], [1e-4, 5e-3]])
"""Heading (rad) and position (m) drift with the LiDAR holding every direction, and without."""


class HealthMonitor:
    """Remembers when each sensor last contributed."""

    def __init__(self, config: Config, stamp_ns: int) -> None:
        groups: dict[str, Sequence[LidarConfig | CameraConfig]] = {
            "lidars": config.lidars if config.lidar_odometry.enabled else (),
            "cameras": config.cameras if config.visual_odometry.enabled else (),
        }
        # An optional sensor is only missed once it has been there.
        self._used_ns = {
            f"{group}.{index}": stamp_ns
            for group, sensors in groups.items()
            for index, sensor in enumerate(sensors)
            if sensor.enabled != "auto"
        }
        self._constrained_ns = stamp_ns
        self._contradicted_ns: deque[int] = deque(maxlen=CONTRADICTIONS)
        self._lidar_holds_all = False
        self.drift = np.zeros(2)

    def note(
        self, stamp_ns: int, visual: VisualConstraint | None, lidar: LidarConstraint | None
    ) -> None:
        """Record what a frame brought."""
        self._lidar_holds_all = lidar is not None and lidar.constrained_directions == 6
        camera_holds = visual is not None and visual.landmarks >= ENOUGH_LANDMARKS
        if self._lidar_holds_all or camera_holds:
            self._constrained_ns = stamp_ns
        if lidar is not None and lidar.information is None and 0 < lidar.matched_share < 0.5:
            self._contradicted_ns.append(stamp_ns)
        if lidar is not None:
            self._used_ns |= {f"lidars.{i}": stamp_ns for i in np.flatnonzero(lidar.lidars_used)}
        if visual is not None:
            self._used_ns |= {f"cameras.{i}": stamp_ns for i in np.flatnonzero(visual.cameras_used)}

    def travel(self, stamp_ns: int, distance_m: float, added_sigma: Array) -> None:
        """Grow the drift of the local map, which the smoother takes for exact."""
        rate = DRIFT_PER_METRE[0 if self._lidar_holds_all else 1]
        is_blind = stamp_ns - self._constrained_ns > UNCONSTRAINED_TIMEOUT_NS // 4
        self.drift = self.drift + np.maximum(rate * distance_m, added_sigma * is_blind)

    def verdict(
        self, stamp_ns: int, velocity_sigma: float, withheld_m: float
    ) -> tuple[Health, str]:
        """The health, and the reason if it is not ok."""
        unconstrained_ns = stamp_ns - self._constrained_ns
        if unconstrained_ns > UNCONSTRAINED_TIMEOUT_NS:
            return Health.LOST, "in some direction only the IMU has been seeing the motion"
        recent = sum(stamp_ns - ns < 2 * NS_PER_S for ns in self._contradicted_ns)
        if recent == CONTRADICTIONS:
            return Health.LOST, "the LiDAR contradicts the other sensors"
        if velocity_sigma > LOST_VELOCITY_SIGMA:
            return Health.LOST, "the velocity is too uncertain"
        if unconstrained_ns > UNCONSTRAINED_TIMEOUT_NS // 4:
            return Health.DEGRADED, "in some direction only the IMU sees the motion"
        if withheld_m > LAGGING_M:
            return Health.DEGRADED, "the pose is catching up on a large correction"
        idle = [name for name, ns in self._used_ns.items() if stamp_ns - ns > SENSOR_TIMEOUT_NS]
        if idle:
            return Health.DEGRADED, f"nothing usable from {', '.join(idle)}"
        return Health.OK, ""
