"""GTSAM's preintegrated IMU factor, linearised along the world's axes and in gravity."""

from __future__ import annotations

from dataclasses import dataclass

import gtsam
import numpy as np

from rlvio_ros.measurements import Array

LONGEST_STEP_S = 0.02
_POSE_I, _VELOCITY_I, _POSE_J, _VELOCITY_J, _BIAS = range(5)


@dataclass(frozen=True)
class ImuFactor:
    """The predicted state, and how the whitened IMU residual changes around it."""

    T_world_body: Array
    velocity: Array
    jacobian: Array  # 9 rows; columns: pose and velocity before, the same after, biases, gravity


def preintegrate(
    times_s: Array, samples: Array, noise: Array, T_world_body: Array, inertial: Array
) -> ImuFactor:
    """Integrate from a pose and `inertial`: velocity, accelerometer bias, gyro bias, gravity."""
    velocity, accel_bias, gyro_bias, gravity = inertial.reshape(4, 3)
    parameters = gtsam.PreintegrationParams(gravity)
    parameters.setGyroscopeCovariance(noise[0] ** 2 * np.eye(3))
    parameters.setAccelerometerCovariance(noise[1] ** 2 * np.eye(3))
    # Keeps the covariance of a single step invertible.
    parameters.setIntegrationCovariance(1e-8 * np.eye(3))
    bias = gtsam.imuBias.ConstantBias(accel_bias, gyro_bias)
    integrated = gtsam.PreintegratedImuMeasurements(parameters, bias)
    for accel, gyro, dt in zip(*_steps(times_s, samples), strict=True):
        integrated.integrateMeasurement(accel, gyro, dt)

    before = gtsam.Pose3(T_world_body)
    after = integrated.predict(gtsam.NavState(before, velocity), bias)
    values = gtsam.Values()
    values.insert(_POSE_I, before)
    values.insert(_VELOCITY_I, velocity)
    values.insert(_POSE_J, after.pose())
    values.insert(_VELOCITY_J, after.velocity())
    values.insert(_BIAS, bias)
    factor = gtsam.ImuFactor(_POSE_I, _VELOCITY_I, _POSE_J, _VELOCITY_J, _BIAS, integrated)
    jacobian = np.empty((9, 27))
    jacobian[:, :24] = factor.linearize(values).jacobian()[0]
    T_after = np.array(after.pose().matrix(), order="C")
    for column, T in ((0, T_world_body), (3, T_world_body), (9, T_after), (12, T_after)):
        jacobian[:, column : column + 3] = jacobian[:, column : column + 3] @ T[:3, :3].T
    # More gravity moves the prediction exactly as less position and velocity move the state.
    dt = times_s[-1]
    jacobian[:, 24:] = -jacobian[:, 12:15] * (dt * dt / 2) - jacobian[:, 15:18] * dt
    return ImuFactor(T_after, np.array(after.velocity()), jacobian)


def _steps(times_s: Array, samples: Array) -> tuple[Array, Array, list[float]]:
    """Each step's mean force, mean rate and length."""
    if np.diff(times_s).max() > LONGEST_STEP_S:
        finer_s = np.union1d(times_s, np.arange(0, times_s[-1] - 1e-4, LONGEST_STEP_S))
        samples = np.column_stack([np.interp(finer_s, times_s, column) for column in samples.T])
        times_s = finer_s
    steps_s, means = np.diff(times_s), (samples[1:] + samples[:-1]) / 2
    gyro, accel = means[:, :3], means[:, 3:]
    # GTSAM applies a force with the attitude at the start of its step; it acts in the middle.
    turning = gyro[:, [1, 2, 0]] * accel[:, [2, 0, 1]] - gyro[:, [2, 0, 1]] * accel[:, [1, 2, 0]]
    return accel + turning * (steps_s[:, None] / 2), gyro, steps_s.tolist()
