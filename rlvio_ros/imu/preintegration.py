"""The only reader of the raw IMU (R-LVIO 4.2)."""

from __future__ import annotations

from typing import Any

import numpy as np

from rlvio_ros import motion
from rlvio_ros.config import Config
from rlvio_ros.geometry import skew
from rlvio_ros.measurements import (
    NS_PER_S,
    Array,
    FusedState,
    Health,
    ImuBatch,
    ImuSample,
    Notice,
    Odometry,
    Reset,
)
from rlvio_ros.motion import ACCEL_BIAS, GRAVITY, GYRO_BIAS, ROTATION

BATCH_NS = 24_000_000
MAX_GAP_NS = 2 * NS_PER_S
"""The motion within a longer gap cannot be guessed, so the estimate starts anew."""
MAX_STATE_AGE_NS = 3 * NS_PER_S // 2


class ImuPreintegration:
    """Hands the IMU on in batches, and carries the last fused state to the newest sample."""

    inputs: tuple[type, ...] = (ImuSample, Reset, FusedState)
    _state: FusedState | None

    def __init__(self, config: Config) -> None:
        self.dropped = 0
        self._config = config.imu
        self._stream = 0
        self._outbox: list[Any] = []
        self._restart()

    def push(self, message: ImuSample | Reset | FusedState) -> None:
        """Take a sample, a request to restart, or the fuser's correction of state and biases."""
        if isinstance(message, ImuSample):
            self._add(message)
        elif isinstance(message, Reset):
            self._restart()
        else:
            self._state = message

    def poll(self) -> list[Any]:
        """The batches that are complete."""
        messages, self._outbox = self._outbox, []
        return messages

    def finish(self) -> None:
        """Hand on the last, short batch."""
        if self._batch:
            self._close_batch()

    def warm_up(self) -> None:
        """Compile or load the kernels."""
        motion.warm_up()

    def odometry(self) -> Odometry | None:
        """The estimate at the newest sample, or None until `odom` has been levelled."""
        self._record()
        state = self._state
        if state is None or state.health is Health.INITIALISING:
            return None
        if not self._history.covers(state.stamp_ns):
            return None
        now = motion.predict(self._history, state, self._newest_ns)
        _, recent = self._history.between(now.stamp_ns - BATCH_NS // 2, now.stamp_ns)
        age_ns = now.stamp_ns - state.stamp_ns
        pose_covariance, twist_covariance = self._covariances(state, now)
        twist_covariance[3:, 3:] += np.diag(recent[:, :3].var(axis=0) / len(recent))
        return Odometry(
            epoch=state.epoch,
            stamp_ns=now.stamp_ns,
            T_odom_body=state.T_odom_world @ now.T_world_body,
            velocity=now.T_world_body[:3, :3].T @ now.velocity,
            angular_velocity=recent[:, :3].mean(axis=0) - state.gyro_bias,
            pose_covariance=pose_covariance,
            twist_covariance=twist_covariance,
            health=state.health if age_ns < MAX_STATE_AGE_NS else Health.LOST,
        )

    def _restart(self) -> None:
        self._history = motion.ImuHistory()
        self._state = None
        self._batch: list[ImuSample] = []
        self._newest_ns = self._sent_ns = -1

    def _add(self, sample: ImuSample) -> None:
        if sample.stamp_ns <= self._newest_ns:
            return
        gap_ns = sample.stamp_ns - self._newest_ns
        if self._newest_ns >= 0 and gap_ns > MAX_GAP_NS:
            text = f"The IMU was silent for {gap_ns / NS_PER_S:.1f} s, so odometry starts anew."
            self._outbox.append(Notice(sample.stamp_ns, text))
            self._restart()
        if self._newest_ns < 0:
            self._stream = max(self._stream + 1, sample.stamp_ns)
        self._newest_ns = sample.stamp_ns
        self._batch.append(sample)
        if sample.stamp_ns - self._sent_ns >= BATCH_NS:
            self._close_batch()

    def _close_batch(self) -> None:
        batch = self._pack(self._batch)
        if self._history.newest_ns < self._batch[0].stamp_ns:
            self._history.append(batch)
        else:
            self._record()
        self._outbox.append(batch)
        self._batch, self._sent_ns = [], self._newest_ns

    def _record(self) -> None:
        fresh = [sample for sample in self._batch if sample.stamp_ns > self._history.newest_ns]
        if fresh:
            self._history.append(self._pack(fresh))

    def _pack(self, samples: list[ImuSample]) -> ImuBatch:
        return ImuBatch(
            self._stream,
            np.array([sample.stamp_ns for sample in samples], np.int64),
            np.array([sample.gyro for sample in samples], np.float64),
            np.array([sample.accel for sample in samples], np.float64),
        )

    def _covariances(self, state: FusedState, now: motion.Prediction) -> tuple[Array, Array]:
        """The state's covariance grown over its age, as pose in `odom` and twist in the body."""
        dt = (now.stamp_ns - state.stamp_ns) / NS_PER_S
        R, eye = now.T_world_body[:3, :3], np.eye(3)
        gained = np.zeros((3, 18))
        gained[:, ROTATION : ROTATION + 3] = -skew(
            now.velocity - state.velocity - dt * state.gravity
        )
        gained[:, ACCEL_BIAS : ACCEL_BIAS + 3] = -dt * R
        gained[:, GRAVITY : GRAVITY + 3] = dt * eye
        rotation, position, velocity = np.eye(9, 18).reshape(3, 3, 18)
        rotation[:, GYRO_BIAS : GYRO_BIAS + 3] = -dt * R
        position += dt * (velocity + gained / 2)
        R_odom = state.T_odom_world[:3, :3]
        pose = np.vstack([R_odom @ position, R_odom @ rotation])
        twist = np.vstack(
            [R.T @ (velocity + gained + skew(now.velocity) @ rotation), np.eye(3, 18, GYRO_BIAS)]
        )
        gyro_density, accel_density = state.imu_noise**2
        heading_drift, position_drift = state.drift_variance + state.withheld_variance
        # `odom` stays rigid once levelled, so what is known of its tilt counts as error.
        down = R_odom @ state.gravity / np.linalg.norm(state.gravity)
        tilt = down[:2] @ down[:2] + motion.sigma(state, GRAVITY) ** 2 / self._config.gravity**2
        pose_noise = [position_drift + accel_density * dt**3 / 3] * 3
        pose_noise += [extra + gyro_density * dt for extra in (tilt / 2, tilt / 2, heading_drift)]
        twist_noise = [accel_density * dt] * 3 + [gyro_density * 2 * NS_PER_S / BATCH_NS] * 3
        return (
            pose @ state.covariance @ pose.T + np.diag(pose_noise),
            twist @ state.covariance @ twist.T + np.diag(twist_noise),
        )
