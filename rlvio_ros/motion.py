"""Recent IMU samples, and the motion that they imply around a fused state."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rlvio_ros import information
from rlvio_ros.compiled import kernel
from rlvio_ros.geometry import make_transform
from rlvio_ros.measurements import NS_PER_S, Array, FusedState, ImuBatch

HISTORY_NS = 4 * NS_PER_S
ROTATION, POSITION, VELOCITY, ACCEL_BIAS, GYRO_BIAS, GRAVITY = range(0, 18, 3)
"""Where each part begins in a fused state's covariance."""


class ImuHistory:
    """The last few seconds of one IMU stream."""

    def __init__(self) -> None:
        self._stamps_ns = np.empty(0, np.int64)
        self._samples = np.empty((0, 6))
        self._unmerged: list[ImuBatch] = []
        self.newest_ns = 0

    def append(self, batch: ImuBatch) -> None:
        """Add the next batch."""
        self._unmerged.append(batch)
        self.newest_ns = int(batch.stamps_ns[-1])
        if len(self._unmerged) > 40:
            self._merge()

    def covers(self, stamp_ns: int) -> bool:
        """Whether an instant lies within the samples."""
        if not len(self._stamps_ns) or stamp_ns < self.newest_ns - HISTORY_NS:
            self._merge()
        return len(self._stamps_ns) > 0 and int(self._stamps_ns[0]) <= stamp_ns <= self.newest_ns

    def between(self, start_ns: int, end_ns: int) -> tuple[Array, Array]:
        """Seconds after `start_ns` and (n, 6) gyro and accelerometer values, both ends included."""
        self._merge()
        return _slice(self._stamps_ns, self._samples, start_ns, end_ns)

    def longest_step_s(self, start_ns: int, end_ns: int) -> float:
        """The longest time between neighbouring samples that touches an interval."""
        self._merge()
        first, last = np.searchsorted(self._stamps_ns, [start_ns, end_ns])
        steps_ns = np.diff(self._stamps_ns[max(first - 1, 0) : last + 1])
        return float(steps_ns.max(initial=0)) / NS_PER_S

    def _merge(self) -> None:
        if not self._unmerged:
            return
        batches, self._unmerged = self._unmerged, []
        first = np.searchsorted(self._stamps_ns, self.newest_ns - HISTORY_NS)
        gyro = np.concatenate([batch.gyro for batch in batches])
        accel = np.concatenate([batch.accel for batch in batches])
        self._stamps_ns = np.concatenate([self._stamps_ns[first:], *(b.stamps_ns for b in batches)])
        self._samples = np.concatenate([self._samples[first:], np.hstack([gyro, accel])])


@dataclass(frozen=True)
class Prediction:
    """Where the IMU puts the body at one instant."""

    stamp_ns: int
    T_world_body: Array
    velocity: Array
    gyro_bias: Array
    accel_bias: Array
    gravity: Array


@dataclass(frozen=True)
class Path:
    """The body's motion up to an instant, along the world's axes and from its place then."""

    times_s: Array  # rising to zero
    rotations: Array
    offsets: Array
    twist: Array  # mean angular and linear velocity


def predict(imu: ImuHistory, state: FusedState | Prediction, stamp_ns: int) -> Prediction:
    """Carry a state forward to a later instant."""
    times_s, samples = imu.between(state.stamp_ns, stamp_ns)
    rotations, offsets, velocity = _integrate(times_s, samples, state)
    T = make_transform(rotations[-1], state.T_world_body[:3, 3] + offsets[-1])
    return Prediction(stamp_ns, T, velocity, state.gyro_bias, state.accel_bias, state.gravity)


def path_before(imu: ImuHistory, state: FusedState | Prediction, duration_ns: int) -> Path:
    """Integrate backwards from a state, to undo the motion within a sweep."""
    times_s, samples = imu.between(state.stamp_ns - duration_ns, state.stamp_ns)
    rotations, offsets, _ = _integrate(times_s[::-1].copy(), samples[::-1].copy(), state)
    rate = state.T_world_body[:3, :3] @ (samples[:, :3].mean(axis=0) - state.gyro_bias)
    twist = np.concatenate([rate, -offsets[-1] / times_s[-1]])
    return Path(times_s - times_s[-1], rotations[::-1].copy(), offsets[::-1].copy(), twist)


def twist_at(imu: ImuHistory, state: Prediction) -> Array:
    """Angular and linear velocity in the world, with the rotors' vibration averaged out."""
    half_ns = 12_000_000
    _, samples = imu.between(state.stamp_ns - half_ns, state.stamp_ns + half_ns)
    rate = state.T_world_body[:3, :3] @ (samples[:, :3].mean(axis=0) - state.gyro_bias)
    return np.concatenate([rate, state.velocity])


def sigma(state: FusedState, first: int) -> float:
    """The root of the summed variances of three numbers of a state's covariance."""
    return math.sqrt(max(float(state.covariance.diagonal()[first : first + 3].sum()), 0.0))


def beyond_noise(twist: Array, state: FusedState) -> Array:
    """The twist without a part that may be mere noise, which would seem to reveal a time offset."""
    limits = (0.02 + 3 * sigma(state, GYRO_BIAS), 0.05 + 3 * sigma(state, VELOCITY))
    parts = twist.reshape(2, 3)
    return np.asarray((parts * ((parts**2).sum(axis=1) > np.square(limits))[:, None]).ravel())


class FreezeDetector:
    """Notices a driver that repeats its last data under new stamps."""

    def __init__(self) -> None:
        self._previous: Array = np.empty(0)
        self._is_frozen = False

    def is_frozen(self, sample: Array, imu: ImuHistory, state: FusedState | None) -> bool:
        """Take a sample of the next message. A noiseless simulator may repeat itself at rest."""
        previous, self._previous = self._previous, sample.copy()
        if not np.array_equal(previous, sample):
            self._is_frozen = False
        elif not self._is_frozen and state is not None:
            twist = twist_at(imu, predict(imu, state, imu.newest_ns))
            self._is_frozen = bool(beyond_noise(twist, state).any())
        return self._is_frozen


def _integrate(
    times_s: Array, samples: Array, state: FusedState | Prediction
) -> tuple[Array, Array, Array]:
    unbiased = samples - np.concatenate([state.gyro_bias, state.accel_bias])
    R = state.T_world_body[:3, :3].copy()
    return _trapezoid(times_s, unbiased, R, state.velocity.copy(), state.gravity.copy())


@kernel
def _slice(stamps_ns: Array, samples: Array, start_ns: int, end_ns: int) -> tuple[Array, Array]:
    first = last = len(stamps_ns)
    while last > 0 and stamps_ns[last - 1] >= end_ns:
        last -= 1
    while first > 0 and stamps_ns[first - 1] > start_ns:
        first -= 1
    count = max(last - first, 0) + 2
    times_s, values = np.empty(count), np.empty((count, 6))
    for row in range(count):
        if row == 0:
            stamp_ns, after = start_ns, first
        elif row == count - 1:
            stamp_ns, after = end_ns, last
        else:
            stamp_ns, after = stamps_ns[first + row - 1], first + row - 1
        before, after = max(after - 1, 0), min(after, len(stamps_ns) - 1)
        share = (stamp_ns - stamps_ns[before]) / max(stamps_ns[after] - stamps_ns[before], 1)
        times_s[row] = (stamp_ns - start_ns) * 1e-9
        for k in range(6):
            values[row, k] = samples[before, k] + share * (samples[after, k] - samples[before, k])
    return times_s, values


@kernel
def _trapezoid(
    times_s: Array, samples: Array, R: Array, velocity: Array, gravity: Array
) -> tuple[Array, Array, Array]:
    rotations, offsets = np.empty((len(times_s), 3, 3)), np.zeros((len(times_s), 3))
    for i in range(3):
        for j in range(3):
            rotations[0, i, j] = R[i, j]
    for n in range(1, len(times_s)):
        dt = times_s[n] - times_s[n - 1]
        x = (samples[n - 1, 0] + samples[n, 0]) * dt / 2
        y = (samples[n - 1, 1] + samples[n, 1]) * dt / 2
        z = (samples[n - 1, 2] + samples[n, 2]) * dt / 2
        angle = math.sqrt(x * x + y * y + z * z) + 1e-30
        a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
        for i in range(3):
            u, v, w = rotations[n - 1, i, 0], rotations[n - 1, i, 1], rotations[n - 1, i, 2]
            p, q, r = v * z - w * y, w * x - u * z, u * y - v * x
            rotations[n, i, 0] = u + a * p + b * (q * z - r * y)
            rotations[n, i, 1] = v + a * q + b * (r * x - p * z)
            rotations[n, i, 2] = w + a * r + b * (p * y - q * x)
            accel = gravity[i]
            for j in range(3):
                accel += rotations[n - 1, i, j] * samples[n - 1, 3 + j] / 2
                accel += rotations[n, i, j] * samples[n, 3 + j] / 2
            offsets[n, i] = offsets[n - 1, i] + velocity[i] * dt + accel * dt * dt / 2
            velocity[i] += accel * dt
    return rotations, offsets, velocity


def warm_up() -> None:
    """Compile or load the kernels."""
    information.warm_up()
    times_s, samples = _slice(np.arange(2, dtype=np.int64), np.zeros((2, 6)), 0, 1)
    _trapezoid(times_s, samples, np.eye(3), np.zeros(3), np.zeros(3))
