"""The sensors and where they sit."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from rlvio_ros.config.base import Section

Row = tuple[float, float, float, float]
Transform = tuple[Row, Row, Row, Row]
IDENTITY: Transform = ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1))


class ImuConfig(Section):
    """The IMU. Its noise settings are floors: vibration is measured in flight and added."""

    topic: str = Field("", description="sensor_msgs/Imu topic.")
    gyro_noise: float = Field(3e-4, gt=0, description="Least gyro noise, rad/s/sqrt(Hz).")
    accel_noise: float = Field(4e-3, gt=0, description="Least accelerometer noise, m/s^2/sqrt(Hz).")
    gyro_walk: float = Field(5e-5, gt=0, description="Gyro bias walk, rad/s^2/sqrt(Hz).")
    accel_walk: float = Field(1e-3, gt=0, description="Accelerometer bias walk, m/s^3/sqrt(Hz).")
    gravity: float = Field(9.81, gt=0, description="Local gravity, m/s^2.")


class LidarConfig(Section):
    """One LiDAR."""

    topic: str = Field("", description="Point cloud topic.")
    T_imu_lidar: Transform = Field(IDENTITY, description="Maps LiDAR coordinates into the IMU's.")
    time_offset_s: float = Field(0.0, description="Added to its stamps to give IMU time.")
    min_range_m: float = Field(1.0, ge=0, description="Nearer returns are the airframe's.")
    max_range_m: float = Field(100.0, gt=0, description="Farther returns are ignored.")


class CameraConfig(Section):
    """One camera."""

    topic: str = Field("", description="Image or CompressedImage topic.")
    T_imu_camera: Transform = Field(IDENTITY, description="Maps optical coordinates to the IMU's.")
    time_offset_s: float = Field(0.0, description="Added to its stamps to give IMU time.")
    model: Literal["pinhole", "equidistant"] = Field("pinhole", description="Lens model.")
    size: tuple[int, int] = Field(description="Width and height in pixels.")
    intrinsics: tuple[float, float, float, float] = Field(description="fx, fy, cx, cy in pixels.")
    distortion: tuple[float, ...] = Field(
        (0.0, 0.0, 0.0, 0.0), description="k1, k2, p1, p2[, k3], or k1 to k4 if equidistant."
    )
