"""One local map's life: registering sweeps against it, and growing it at the fused poses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rlvio_ros import motion
from rlvio_ros.config import Config
from rlvio_ros.geometry import corrected_extrinsic
from rlvio_ros.information import calibration_jacobian, loosen, pose_step, step_pose
from rlvio_ros.lidar import surfaces
from rlvio_ros.lidar.degeneracy import UnseenDirections
from rlvio_ros.lidar.features import spread_indices
from rlvio_ros.lidar.local_map import LocalMap
from rlvio_ros.lidar.registration import Cloud, Fit, Method, register
from rlvio_ros.lidar.segmentation import Sweep, deskew
from rlvio_ros.lidar.structure import StructureMonitor
from rlvio_ros.measurements import (
    CALIBRATION_SIZE,
    NS_PER_S,
    Array,
    FusedState,
    Information,
    LidarConstraint,
    RegisteredSweep,
)
from rlvio_ros.motion import GYRO_BIAS, POSITION, ROTATION, VELOCITY, ImuHistory, Path, Prediction

LEAST_MATCHES = 30
LEAST_AGREEMENT = 0.4
FAILURES_BEFORE_RESTART = 8
SEED_FRAMES, YOUNG_FRAMES = 5, 10
SEED_VELOCITY_SIGMA = 0.15
JOIN_FRAMES = 20
"""A further LiDAR maps only after its mounting has been checked against the first one's map."""
STILL_FRAMES, STILL_STEP = 10, np.repeat([0.01, 0.03], 3)
RECALIBRATED = np.array([0.005] * 3 + [0.025] * 3 + [0.008])
ANCHOR_SIGMAS = np.repeat([1e-4, 1e-3], 3)
OUTAGE_NS = NS_PER_S // 2
SHARED_POINTS = 2500


@dataclass(frozen=True)
class _Unmapped:
    """A frame's sweeps, until its fused pose is known."""

    stamp_ns: int
    sweeps: list[Sweep]
    fits: dict[int, Fit]


class ScanMatcher:
    """Everything that the LiDAR stage does with a frame, once it has been cut."""

    def __init__(self, config: Config) -> None:
        self.local_map = LocalMap(config.lidar_odometry)
        self.has_diverged = False
        self._config = config.lidar_odometry
        self._mountings = [np.array(lidar.T_imu_lidar, float) for lidar in config.lidars]
        self._monitor = StructureMonitor()
        self.restart()

    def restart(self) -> None:
        """Start a new map with the next sweep."""
        self._unmapped: _Unmapped | None = None
        self._anchor: Information | None = None
        self._unseen = UnseenDirections()
        self._is_seed = True
        self._seed_velocity: Array | None = None
        self._frames = self._failures = self._still_frames = self._first_lidar = 0
        self._registered_ns = 0
        self._T_last_moved = np.eye(4)
        self._calibration = np.zeros((len(self._mountings), CALIBRATION_SIZE))

    @property
    def is_young(self) -> bool:
        """Whether the map still consists of only a few sweeps."""
        return self._frames < YOUNG_FRAMES

    def register(
        self,
        sweeps: list[Sweep],
        imu: ImuHistory,
        state: FusedState | None,
        stamp_ns: int,
        T_visual: Array | None,
        at_camera_stamp: bool,
    ) -> LidarConstraint:
        """Register a frame's sweeps, starting from the visual stage's pose if there is one."""
        T_world_body, information = np.eye(4), None
        fits: dict[int, Fit] = {}
        if self._is_seed:
            sweeps = sweeps[:1]
        if state is not None and sweeps and self._frames:
            prediction = motion.predict(imu, state, stamp_ns)
            T_guess = prediction.T_world_body if T_visual is None else T_visual
            T_world_body, information, fits = self._align(sweeps, imu, state, prediction, T_guess)
        matched = sum(int(np.count_nonzero(fit.matches >= 0)) for fit in fits.values())
        agreeing = {lidar: int(np.count_nonzero(fit.inliers)) for lidar, fit in fits.items()}
        agreement = sum(agreeing.values()) / max(matched, 1)
        self._unmapped = _Unmapped(stamp_ns, sweeps, fits) if sweeps else None
        if matched >= LEAST_MATCHES:
            self._failures = 0 if agreement >= LEAST_AGREEMENT else self._failures + 1
            self._unmapped = None if self._failures else self._unmapped
        if matched < LEAST_MATCHES or agreement < LEAST_AGREEMENT:
            information, fits, agreeing = None, {}, {}
        anchor, self._anchor = self._anchor, None
        self.has_diverged = self._failures >= FAILURES_BEFORE_RESTART
        if self.has_diverged:
            self.restart()
        return LidarConstraint(
            epoch=0 if state is None else state.epoch,
            stamp_ns=stamp_ns,
            T_world_body=T_world_body,
            information=information,
            anchor=anchor,
            at_camera_stamp=at_camera_stamp,
            structure_score=self._monitor.score,
            is_structured=self._is_structured(),
            constrained_directions=_seen_directions(list(fits.values())),
            matched_share=agreement,
            lidars_used=np.array(
                [agreeing.get(lidar, 0) >= LEAST_MATCHES for lidar in range(len(self._mountings))]
            ),
        )

    def extend_map(self, imu: ImuHistory, state: FusedState) -> RegisteredSweep | None:
        """Map the last frame's new points, if this is its fused state."""
        frame = self._unmapped
        if frame is None or frame.stamp_ns != state.stamp_ns:
            return None
        self._unmapped = None
        calibration = state.calibration[: len(self._mountings)]
        if (np.abs(calibration - self._calibration) > RECALIBRATED).any():
            self.restart()
        path = motion.path_before(imu, state, _duration_ns(frame.sweeps))
        self.local_map.age(float(np.sqrt(state.drift_variance[1])))
        if self._is_seed:
            self._seed(frame.sweeps[0].lidar, state, path)
        self._frames += 1
        is_alone = len(frame.sweeps) == 1
        is_moving = self._is_moving(state.T_world_body)
        origin, shared = state.T_world_body[:3, 3], []
        for sweep in frame.sweeps:
            mounting = self._mounting(sweep.lidar, state)
            offsets = deskew(sweep, mounting, path)
            may_map = is_alone or sweep.lidar == self._first_lidar or self._frames > JOIN_FRAMES
            if is_moving and may_map:
                new = (
                    slice(None)
                    if self._frames <= SEED_FRAMES or sweep.is_new.all()
                    else sweep.is_new
                )
                kinds = np.ascontiguousarray(sweep.features[new, 4])
                self.local_map.insert(
                    offsets[new] + origin, kinds, (state.T_world_body @ mounting)[:3, 3].copy()
                )
            shared.append(self._share(sweep, offsets, frame.fits.get(sweep.lidar), state))
        points, planes = (
            np.concatenate(part).astype(np.float32) for part in zip(*shared, strict=True)
        )
        return RegisteredSweep(
            state.epoch, state.stamp_ns, state.T_world_body, state.T_odom_body, points, planes
        )

    def _align(
        self,
        sweeps: list[Sweep],
        imu: ImuHistory,
        state: FusedState,
        prediction: Prediction,
        T_guess: Array,
    ) -> tuple[Array, Information, dict[int, Fit]]:
        path = motion.path_before(imu, prediction, _duration_ns(sweeps))
        # The guess may be turned against the prediction that the points are deskewed with.
        turn = T_guess[:3, :3] @ prediction.T_world_body[:3, :3].T
        path = Path(path.times_s, turn @ path.rotations, path.offsets @ turn.T, path.twist)
        clouds = [self._cloud(sweep, state, path) for sweep in sweeps]
        self._monitor.update(clouds[0].points, clouds[0].kinds, sweeps[0].kept_share)
        is_structured = self._is_structured()
        method = Method(
            roughest=surfaces.FLAT if is_structured and not self.is_young else surfaces.GAUSSIAN,
            horizontal_only=not is_structured and self._config.unstructured_dof == 3,
        )
        sigmas = _guess_sigmas(state, prediction.stamp_ns, self._registered_ns)
        self._registered_ns = prediction.stamp_ns
        T_world_body, fits = register(clouds, self.local_map, T_guess, sigmas, method)
        by_lidar = {sweep.lidar: fit for sweep, fit in zip(sweeps, fits, strict=True)}
        size = 9 + state.calibration.size
        hessian, gradient = np.zeros((size, size)), np.zeros(size)
        for lidar, fit in by_lidar.items():
            jacobian = self._jacobian(lidar, state, T_world_body, path, 9)
            offset = np.r_[pose_step(step_pose(T_guess, fit.step), T_world_body), 0, 0, 0]
            jacobian = self._unseen.projector(fit.unseen) @ jacobian
            hessian += jacobian.T @ fit.hessian @ jacobian
            gradient += jacobian.T @ (fit.gradient - fit.hessian @ offset)
        if self._is_seed:
            # A few sweeps make a poor map, and a long way to it is rarely found exactly.
            doubt = np.linalg.norm(T_world_body[:3, 3] - prediction.T_world_body[:3, 3])
            hessian, gradient = loosen(hessian, gradient, np.eye(size, 3, -3) * doubt)
        stamps_ns = np.array([prediction.stamp_ns], np.int64)
        information = Information(
            stamps_ns, T_world_body[None], prediction.velocity, state.calibration, hessian, gradient
        )
        return T_world_body, information, by_lidar

    def _cloud(self, sweep: Sweep, state: FusedState, path: Path) -> Cloud:
        # A seed was deskewed with the same doubtful velocity, so that error cancels.
        times_s = sweep.features[:, 3] * (not self._is_seed)
        mounting_sigmas = np.zeros(6)
        if sweep.lidar != self._first_lidar and self._frames <= JOIN_FRAMES:
            mounting_sigmas = state.calibration_sigma[sweep.lidar, :6] / 2
        points = deskew(sweep, self._mounting(sweep.lidar, state), path)
        kinds = np.ascontiguousarray(sweep.features[:, 4])
        return Cloud(points, times_s, kinds, float(sweep.is_new.mean()), mounting_sigmas)

    def _seed(self, lidar: int, state: FusedState, path: Path) -> None:
        """Make the map anew while the velocity, and so the deskewing, is still changing."""
        is_known = motion.sigma(state, VELOCITY) < SEED_VELOCITY_SIGMA
        self._is_seed = not is_known and self._frames < SEED_FRAMES
        before = self._seed_velocity
        if before is not None and np.linalg.norm(state.velocity - before) < SEED_VELOCITY_SIGMA:
            return
        self.local_map.clear()
        self._seed_velocity = state.velocity
        self._first_lidar, self._still_frames = lidar, 0
        self._calibration = state.calibration[: len(self._mountings)]
        jacobian = (
            self._jacobian(lidar, state, state.T_world_body, path, 6) / ANCHOR_SIGMAS[:, None]
        )
        self._anchor = Information(
            stamps_ns=np.array([state.stamp_ns], np.int64),
            T_world_body=state.T_world_body[None],
            velocity=np.empty(0),
            calibration=state.calibration,
            hessian=jacobian.T @ jacobian,
            gradient=np.zeros(jacobian.shape[1]),
        )

    def _jacobian(self, lidar: int, state: FusedState, T: Array, path: Path, size: int) -> Array:
        """How a cloud's own `size` variables follow the body's and the calibration's."""
        jacobian = np.eye(size, size + state.calibration.size)
        first = size + CALIBRATION_SIZE * lidar
        lever = self._mounting(lidar, state)[:3, 3]
        jacobian[:6, first : first + CALIBRATION_SIZE] = calibration_jacobian(
            T[:3, :3], lever, motion.beyond_noise(path.twist, state)
        )
        return jacobian

    def _is_moving(self, T_world_body: Array) -> bool:
        """False once the same rings have been mapped often enough to outweigh any other view."""
        self._still_frames += 1
        if (np.abs(pose_step(self._T_last_moved, T_world_body)) > STILL_STEP).any():
            self._T_last_moved = T_world_body
            return True
        return self._still_frames <= JOIN_FRAMES + STILL_FRAMES

    def _share(
        self, sweep: Sweep, offsets: Array, fit: Fit | None, state: FusedState
    ) -> tuple[Array, Array]:
        """Some new points in the body frame, each with the plane that it lies on."""
        chosen = np.flatnonzero(sweep.is_new)
        if len(chosen) > SHARED_POINTS:
            chosen = chosen[spread_indices(len(chosen), SHARED_POINTS)]
        R, origin = state.T_world_body[:3, :3], state.T_world_body[:3, 3]
        planes = np.zeros((len(chosen), 4))
        if fit is not None and self._anchor is None:
            slots = np.where(fit.inliers[chosen], fit.matches[chosen], -1)
            planes = self.local_map.planes(slots, origin)
            planes[:, :3] = planes[:, :3] @ R
        return offsets.take(chosen, axis=0) @ R, planes

    def _mounting(self, lidar: int, state: FusedState) -> Array:
        return corrected_extrinsic(self._mountings[lidar], state.calibration[lidar])

    def _is_structured(self) -> bool:
        mode = self._config.mode
        return self._monitor.is_structured if mode == "auto" else mode == "features"


def _seen_directions(fits: list[Fit]) -> int:
    """How many directions at least one LiDAR sees."""
    if len(fits) < 2:
        return 6 - fits[0].unseen.shape[1] if fits else 0
    bases = [np.linalg.qr(fit.unseen)[0] for fit in fits]
    return int(np.count_nonzero(np.linalg.eigvalsh(sum(np.eye(6) - b @ b.T for b in bases)) > 0.05))


def _duration_ns(sweeps: list[Sweep]) -> int:
    return int((0.001 - min(sweep.features[:, 3].min() for sweep in sweeps)) * NS_PER_S)


def _guess_sigmas(state: FusedState, stamp_ns: int, registered_ns: int) -> Array:
    """How far the guess may lie from the map, which after an outage includes all the drift."""
    interval_s = (stamp_ns - state.stamp_ns) / NS_PER_S
    rotation = motion.sigma(state, GYRO_BIAS) * interval_s + state.imu_noise[0] * interval_s**0.5
    position = motion.sigma(state, VELOCITY) * interval_s
    if stamp_ns - registered_ns > OUTAGE_NS:
        rotation += motion.sigma(state, ROTATION)
        position += 2 * motion.sigma(state, POSITION)
    return np.repeat([max(rotation, 4e-4), max(position / 1.7, 4e-3)], 3)
