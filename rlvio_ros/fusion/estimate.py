"""One unbroken run of the estimate, from its first frame until a reset."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rlvio_ros.config import Config
from rlvio_ros.fusion.calibration import CalibrationGate
from rlvio_ros.fusion.camera_weight import LEAST_CAMERA_WEIGHT, camera_weight, scaled
from rlvio_ros.fusion.health import ENOUGH_LANDMARKS, HealthMonitor
from rlvio_ros.fusion.imu_factor import preintegrate
from rlvio_ros.fusion.imu_noise import BLOCK_S, BLOCKS, ImuNoise
from rlvio_ros.fusion.odom_frame import OdomFrame, level_pose
from rlvio_ros.fusion.scale import ScaleProof
from rlvio_ros.fusion.smoother import Smoother
from rlvio_ros.fusion.stillness import Stillness
from rlvio_ros.geometry import skew
from rlvio_ros.measurements import (
    CALIBRATION_SIZE,
    NS_PER_S,
    Array,
    FusedState,
    Health,
    Information,
    LidarConstraint,
    Pose,
    VisualConstraint,
)
from rlvio_ros.motion import GRAVITY, POSITION, ROTATION, VELOCITY, ImuHistory, predict

# Nothing assumes rest: a hover and a steady cruise look the same to an IMU.
START_SIGMAS = np.repeat([10.0, 0.12, 0.05, 3.0], 3)
"""Of velocity, accelerometer bias, gyro bias and gravity."""
CAMERA_START_SIGMA = 3.0
"""Of the velocity without a LiDAR: a camera's first frames can throw a looser one far off."""
START_POSE_SIGMA = 1e-3
GRAVITY_WALK = 2e-4
"""The local map tilts slowly as it grows, in m/s^2 per root second."""
REST_SIGMAS = np.repeat([0.03, 0.005], 3)
FASTEST_REST, SKEWING_SPEED = 0.5, 4.0
LEVEL_SIGMA_RAD = 0.018
"""Just above what the accelerometer's bias leaves until the vehicle has turned."""
SETTLED_VELOCITY_SIGMA = 0.1
PULL_SMOOTHING, USUAL_PULL = 0.4, 0.05
DOUBTFUL_TILT_RAD = 0.06
LONGEST_START_NS = 5 * NS_PER_S
FRAME_NS = NS_PER_S // 10
"""The trajectory has a pose about this often, whatever the sensors do."""
LIVE_TIMEOUT_NS = NS_PER_S
LONGEST_STEP_S = FRAME_NS / NS_PER_S
"""Between two poses. Those that coast through a longer gap pass no correction on."""
MAX_SPEED, MAX_ACCEL_BIAS, MAX_GYRO_BIAS = 150.0, 3.0, 0.5


class DivergedError(ArithmeticError):
    """The estimate has left the physically possible."""


class Estimate:
    """Fuses one frame at a time."""

    def __init__(self, config: Config, imu: ImuHistory, stamp_ns: int, epoch: int) -> None:
        self.epoch, self.stamp_ns = epoch, stamp_ns
        self._imu, self._start_ns = imu, stamp_ns
        self._walk = np.repeat([config.imu.accel_walk, config.imu.gyro_walk, GRAVITY_WALK], 3)
        self._noise = ImuNoise(config.imu)
        self._densities = np.array([config.imu.gyro_noise, config.imu.accel_noise])
        self._gate = CalibrationGate(config)
        self._health = HealthMonitor(config, stamp_ns)
        self._stillness = Stillness()
        self._scale = ScaleProof()
        self._pull = np.zeros(3)
        self._covariance = np.eye(18)
        self._odom = OdomFrame()
        self._state: FusedState | None = None
        self._live: Information | None = None
        self._unsent_ns: list[int] = []
        self._pose_sigma = np.zeros(2)
        _, samples = imu.between(stamp_ns - NS_PER_S // 4, stamp_ns)
        inertial = np.r_[np.zeros(11), -config.imu.gravity]
        sigmas = np.r_[START_SIGMAS, self._gate.prior_sigmas(), [START_POSE_SIGMA] * 6]
        if not (config.lidars and config.lidar_odometry.enabled):
            sigmas[:3] = CAMERA_START_SIGMA
        T_world_body = level_pose(samples[:, 3:].mean(axis=0))
        self._smoother = Smoother(stamp_ns, T_world_body, inertial, sigmas, config.imu.gravity)

    def fuse(
        self, stamp_ns: int, visual: VisualConstraint | None, lidar: LidarConstraint | None
    ) -> list[Any]:
        """Add a frame with whatever the other stages saw in it."""
        smoother, interval_s = self._smoother, (stamp_ns - self.stamp_ns) / NS_PER_S
        between = self._coast(stamp_ns)
        if lidar is not None and lidar.anchor is not None:
            if self.stamp_ns - self._start_ns < LONGEST_START_NS and not self._gate.is_free.any():
                # What the first sweeps said rested on a velocity that was not yet known.
                smoother.forget_calibration(self._gate.prior_sigmas())
            smoother.anchor(lidar.anchor)
        force = self._propagate(stamp_ns, interval_s) if interval_s > 0 else np.zeros(3)
        if lidar is not None and lidar.information is not None:
            smoother.add(lidar.information)
        weight = camera_weight(lidar, stamp_ns - self._start_ns)
        is_firm = lidar is not None and lidar.is_structured and weight == LEAST_CAMERA_WEIGHT
        suffices = is_firm and self._odom.is_level
        self._take_visual(stamp_ns, visual, weight)
        # A still image holds nothing by itself: all that is in it may turn out to be far away.
        if visual is None or visual.landmarks < ENOUGH_LANDMARKS or visual.is_still:
            self._hold_if_still()
        predicted = smoother.poses[-1]
        solution = smoother.solve(self._live)
        # The map of a start at speed is skewed at first, which looks like a wrong calibration.
        is_early = stamp_ns - self._start_ns < LONGEST_START_NS
        is_skewed = is_early and np.linalg.norm(smoother.inertial[:3]) > SKEWING_SPEED
        notices = [] if is_skewed else self._gate.update(stamp_ns, solution)
        self._covariance = smoother.accept(solution, self._gate.is_free.ravel())
        self._gate.follow(solution, smoother.calibration)
        self._check(self._covariance)
        self.stamp_ns = stamp_ns
        if is_early and interval_s > 0 and lidar is not None and lidar.anchor is None:
            self._doubt_start((smoother.poses[-1] - predicted)[:3, 3] / interval_s)
        self._health.note(stamp_ns, visual, lidar)
        if not self._scale.is_proven:
            sigma = np.sqrt(self._covariance.diagonal()[VELOCITY : VELOCITY + 3].sum())
            self._scale.note_sensors(visual, lidar)
            self._scale.note_motion(force, smoother.inertial[:3], sigma, interval_s)
        state = self._state = self._describe(predicted, interval_s, suffices)
        return [*between, state, *self._poses(state), *notices]

    def conclude(self) -> list[Pose]:
        """The poses of a start-up that the input's end has cut short."""
        if self._odom.is_level or self._state is None:
            return []
        T_odom_world = self._odom.level(self._state.gravity)
        return self._release(T_odom_world)

    def _coast(self, stamp_ns: int) -> list[Pose]:
        """The IMU's poses within a short gap before a frame."""
        state, gap_ns = self._state, stamp_ns - self.stamp_ns
        if state is None or not self._odom.is_level or gap_ns < 1.5 * FRAME_NS:
            return []
        steps = math.ceil(gap_ns / FRAME_NS - 0.02)
        stamps_ns = [self.stamp_ns + gap_ns * step // steps for step in range(1, steps)]
        return [
            Pose(self.epoch, ns, state.T_odom_world @ predict(self._imu, state, ns).T_world_body)
            for ns in stamps_ns
        ]

    def _propagate(self, stamp_ns: int, interval_s: float) -> Array:
        """Add a frame by the IMU. Returns the mean specific force on the way, in the world."""
        smoother = self._smoother
        recent_ns = min(self.stamp_ns, stamp_ns - int(BLOCKS * BLOCK_S * NS_PER_S))
        measured = self._noise.update(*self._imu.between(recent_ns, stamp_ns), interval_s)
        gap = self._noise.across_gap(self._imu.longest_step_s(self.stamp_ns, stamp_ns))
        self._densities = np.hypot(measured, gap)
        times_s, samples = self._imu.between(self.stamp_ns, stamp_ns)
        self._stillness.note(times_s, samples, self._densities)
        smoother.diffuse(np.r_[self._walk * interval_s**0.5, self._gate.walk_sigmas(interval_s)])
        inertial = smoother.inertial
        factor = preintegrate(times_s, samples, self._densities, smoother.poses[-1], inertial)
        smoother.advance(stamp_ns, factor)
        return (factor.velocity - inertial[:3]) / interval_s - inertial[9:]

    def _take_visual(self, stamp_ns: int, visual: VisualConstraint | None, weight: float) -> None:
        if visual is not None:
            self._live = visual.live and scaled(visual.live, weight)
            if visual.retired is not None:
                self._smoother.add(scaled(visual.retired, weight))
        elif self._live is not None and stamp_ns - self._live.stamps_ns[-1] > LIVE_TIMEOUT_NS:
            self._smoother.add(self._live)
            self._live = None
        needed = [] if self._live is None else self._live.stamps_ns.tolist()
        self._smoother.keep_only({*needed, *self._unsent_ns})

    def _doubt_start(self, correction_rate: Array) -> None:
        """A map of a few rings can mislead the first sweeps, and leave the velocity sure but wrong.

        That shows as corrections which keep pulling the same way.
        """
        self._pull += PULL_SMOOTHING * (correction_rate - self._pull)
        block = slice(VELOCITY, VELOCITY + 3)
        if self._pull @ self._pull > USUAL_PULL**2 + 9 * np.trace(self._covariance[block, block]):
            self._smoother.doubt_velocity(self._pull)
            self._covariance[block, block] += np.outer(self._pull, self._pull)

    def _hold_if_still(self) -> None:
        gyro = self._stillness.rate_at_rest()
        if gyro is None:
            return
        velocity = self._smoother.inertial[:3]
        covariance = self._covariance[VELOCITY : VELOCITY + 3, VELOCITY : VELOCITY + 3]
        is_plausible = (
            velocity @ np.linalg.solve(covariance + np.diag(REST_SIGMAS[:3] ** 2), velocity) < 16
        )
        if is_plausible and np.linalg.norm(velocity) < FASTEST_REST:
            self._smoother.assume_rest(gyro, REST_SIGMAS)

    def _check(self, covariance: Array) -> None:
        speed, accel_bias, gyro_bias, _ = np.linalg.norm(
            self._smoother.inertial.reshape(4, 3), axis=1
        )
        if not (np.isfinite(covariance).all() and np.isfinite(self._smoother.poses[-1]).all()):
            raise DivergedError("its numbers are no longer finite")
        if not self._gate.is_plausible():
            raise DivergedError("a sensor's calibration has run away")
        if not (speed < MAX_SPEED and accel_bias < MAX_ACCEL_BIAS and gyro_bias < MAX_GYRO_BIAS):
            raise DivergedError(
                f"speed {speed:.0f} m/s, IMU biases {accel_bias:.1f} m/s^2, {gyro_bias:.2f} rad/s"
            )

    def _describe(self, predicted: Array, interval_s: float, lidar_suffices: bool) -> FusedState:
        smoother, covariance = self._smoother, self._covariance
        velocity, accel_bias, gyro_bias, gravity = smoother.inertial.reshape(4, 3)
        sigmas = np.sqrt(np.maximum(covariance.diagonal(), 0).reshape(6, 3).sum(axis=1))
        velocity_sigma, speed = sigmas[VELOCITY // 3], float(np.linalg.norm(velocity))
        pose_sigma = sigmas[[ROTATION // 3, POSITION // 3]]
        T_odom_world = self._odom.follow(
            predicted, smoother.poses[-1], smoother.inertial, min(interval_s, LONGEST_STEP_S)
        )
        if self._odom.is_level:
            self._health.travel(self.stamp_ns, speed * interval_s, pose_sigma - self._pose_sigma)
        elif self._has_settled(covariance, velocity_sigma):
            T_odom_world = self._odom.level(gravity)
        self._pose_sigma, withheld = pose_sigma, self._odom.withheld_variance()
        health, reason = self._health.verdict(self.stamp_ns, velocity_sigma, withheld[1] ** 0.5)
        tilt_rad = max(self._odom.tilt_rad, self._tilt_sigma(covariance))
        if health is Health.OK and tilt_rad > DOUBTFUL_TILT_RAD:
            health, reason = Health.DEGRADED, "the vertical is in doubt"
        if health is not Health.LOST and not self._scale.is_proven:
            health, reason = Health.LOST, "one camera has no scale until the vehicle accelerates"
        if self._noise.is_stuck:
            health, reason = Health.LOST, "the IMU repeats one reading"
        if not self._odom.is_level:
            health, reason = Health.INITIALISING, "finding the velocity and the vertical"
        return FusedState(
            epoch=self.epoch,
            stamp_ns=self.stamp_ns,
            T_world_body=smoother.poses[-1],
            velocity=velocity,
            accel_bias=accel_bias,
            gyro_bias=gyro_bias,
            gravity=gravity,
            covariance=covariance,
            drift_variance=self._health.drift**2,
            withheld_variance=withheld,
            imu_noise=self._densities,
            T_odom_world=T_odom_world,
            calibration=smoother.calibration.reshape(-1, CALIBRATION_SIZE),
            calibration_sigma=self._gate.sigma,
            calibration_is_free=self._gate.is_free,
            window_stamps_ns=np.array(smoother.stamps_ns, np.int64),
            window_T_world_body=smoother.poses,
            health=health,
            reason=reason,
            lidar_suffices=lidar_suffices,
        )

    def _tilt_sigma(self, covariance: Array) -> float:
        gravity = self._smoother.inertial[9:]
        tilt = np.eye(3, 18, GRAVITY) + skew(gravity) @ np.eye(3, 18, ROTATION)
        return float(np.sqrt(np.trace(tilt @ covariance @ tilt.T)) / np.linalg.norm(gravity))

    def _has_settled(self, covariance: Array, velocity_sigma: float) -> bool:
        tilt_sigma = self._tilt_sigma(covariance)
        known = tilt_sigma < LEVEL_SIGMA_RAD and velocity_sigma < SETTLED_VELOCITY_SIGMA
        return bool(known) or self.stamp_ns - self._start_ns > LONGEST_START_NS

    def _poses(self, state: FusedState) -> list[Pose]:
        """This frame's pose, and those of the start-up once there is an `odom` to give them in."""
        self._unsent_ns.append(state.stamp_ns)
        return self._release(state.T_odom_world) if self._odom.is_level else []

    def _release(self, T_odom_world: Array) -> list[Pose]:
        poses = dict(zip(self._smoother.stamps_ns, self._smoother.poses, strict=True))
        due, self._unsent_ns = self._unsent_ns, []
        return [Pose(self.epoch, stamp_ns, T_odom_world @ poses[stamp_ns]) for stamp_ns in due]
