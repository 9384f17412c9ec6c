"""The fixed-lag smoother of eq. 7, as one dense cost over a short window.

Every factor reaches it already linearised. The variables are, in order: the newest velocity,
both biases and gravity; each sensor's calibration; and the poses that some factor still needs.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from rlvio_ros.fusion.imu_factor import ImuFactor
from rlvio_ros.geometry import skew
from rlvio_ros.information import add_cost, carry, loosen, marginalise, relinearise, step_poses
from rlvio_ros.measurements import Array, Information

INERTIAL = 12
_STATE = 6 + INERTIAL
_VELOCITY, _GRAVITY = slice(0, 3), slice(9, 12)
_AROUND_A_STEP = np.r_[-6:0, 6:9, 0:6]
"""The last pose, the old velocity and the new pose, counted from where the new pose begins."""
GRAVITY_SIGMA = 0.02
"""How well the strength of gravity is known, in m/s^2."""


@dataclass(frozen=True)
class Solution:
    """The optimum if every calibration parameter is free."""

    step: Array
    columns: Array  # of the covariance: the newest pose's, the inertial ones, the calibration's
    calibration: Array
    calibration_covariance: Array


class Smoother:
    """The values, and the cost of every factor that is there to stay."""

    def __init__(
        self, stamp_ns: int, T_world_body: Array, inertial: Array, sigmas: Array, gravity: float
    ) -> None:
        """`sigmas` covers the inertial variables, the calibration and the first pose."""
        self.stamps_ns = [stamp_ns]
        self.poses = T_world_body[None]
        self.inertial = inertial
        self.calibration = np.zeros(len(sigmas) - INERTIAL - 6)
        self._first_pose = INERTIAL + len(self.calibration)
        self._gravity = gravity
        self._hessian, self._gradient = np.diag(sigmas**-2.0), np.zeros(len(sigmas))

    def advance(self, stamp_ns: int, factor: ImuFactor) -> None:
        """Add a frame, joined to the last one by the IMU. The last velocity is marginalised."""
        size = len(self._gradient)
        hessian, gradient = np.zeros((size + 9, size + 9)), np.zeros(size + 9)
        # The old velocity moves to the very end, which leaves its place to the new one.
        old = np.arange(size)
        old[_VELOCITY] += size + 6
        add_cost(hessian, gradient, old, self._hessian, self._gradient)
        columns = np.concatenate([size + _AROUND_A_STEP, np.arange(INERTIAL)])
        add_cost(hessian, gradient, columns, factor.jacobian.T @ factor.jacobian, np.zeros(27))
        keep = np.arange(size + 9) < size + 6
        self._hessian, self._gradient = marginalise(hessian, gradient, keep)
        self.stamps_ns.append(stamp_ns)
        self.poses = np.concatenate([self.poses, factor.T_world_body[None]])
        self.inertial = np.concatenate([factor.velocity, self.inertial[3:]])

    def diffuse(self, sigmas: Array) -> None:
        """Let the biases, gravity and the calibration take a random step."""
        directions = np.eye(len(self._gradient), len(sigmas), -3) * sigmas
        self._hessian, self._gradient = loosen(self._hessian, self._gradient, directions)

    def doubt_velocity(self, error: Array) -> None:
        """Admit that the velocity may be off by this much more, in this direction."""
        directions = np.zeros((len(self._gradient), 1))
        directions[_VELOCITY, 0] = error
        self._hessian, self._gradient = loosen(self._hessian, self._gradient, directions)

    def add(self, information: Information) -> None:
        """Add a factor for good."""
        self._accumulate(information, self._hessian, self._gradient)

    def assume_rest(self, gyro: Array, sigmas: Array) -> None:
        """Add that the velocity is zero and that the gyro reads its own bias."""
        columns = np.r_[0:3, 6:9]
        self._hessian[columns, columns] += sigmas**-2.0
        self._gradient[columns] += (np.r_[0, 0, 0, gyro] - self.inertial[columns]) * sigmas**-2.0

    def anchor(self, information: Information) -> None:
        """Forget where the world's origin and axes were, and let a new map say so."""
        if int(information.stamps_ns[0]) not in self.stamps_ns:
            return
        gauge = np.zeros((len(self._gradient), 6))
        gauge[_VELOCITY, :3] = -skew(self.inertial[_VELOCITY])
        gauge[_GRAVITY, :3] = -skew(self.inertial[_GRAVITY])
        for index, T in enumerate(self.poses):
            row = self._first_pose + 6 * index
            gauge[row : row + 6] = np.eye(6)
            gauge[row + 3 : row + 6, :3] = -skew(T[:3, 3] - self.poses[-1][:3, 3])
        self._hessian, self._gradient = loosen(self._hessian, self._gradient, gauge)
        self.add(information)

    def forget_calibration(self, sigmas: Array) -> None:
        """Replace all that is known of the calibration by a prior at its present value."""
        block = np.arange(INERTIAL, self._first_pose)
        keep = ~np.isin(np.arange(len(self._gradient)), block)
        hessian, gradient = marginalise(self._hessian, self._gradient, keep)
        self._hessian, self._gradient = np.zeros_like(self._hessian), np.zeros(len(keep))
        self._hessian[np.ix_(keep, keep)], self._gradient[keep] = hessian, gradient
        self._hessian[block, block] = sigmas**-2.0

    def keep_only(self, stamps_ns: Collection[int]) -> None:
        """Marginalise the poses that are neither listed nor the newest."""
        kept = [stamp_ns in stamps_ns for stamp_ns in self.stamps_ns[:-1]] + [True]
        if all(kept):
            return
        keep = np.concatenate([np.ones(self._first_pose, bool), np.repeat(kept, 6)])
        self._hessian, self._gradient = marginalise(self._hessian, self._gradient, keep)
        self.stamps_ns = [stamp for stamp, stays in zip(self.stamps_ns, kept, strict=True) if stays]
        self.poses = self.poses[kept]

    def solve(self, live: Information | None) -> Solution:
        """The optimum with every parameter free, counting `live` this once."""
        hessian, gradient = self._hessian.copy(), self._gradient.copy()
        if live is not None:
            self._accumulate(live, hessian, gradient)
        strength = np.linalg.norm(self.inertial[_GRAVITY])
        down = self.inertial[_GRAVITY] / strength
        hessian[_GRAVITY, _GRAVITY] += np.outer(down, down) / GRAVITY_SIGMA**2
        gradient[_GRAVITY] += down * (self._gravity - strength) / GRAVITY_SIGMA**2

        size, first = len(gradient), self._first_pose
        wanted = np.r_[size - 6 : size, 0:first]
        right = np.zeros((size, len(wanted) + 1))
        right[wanted, np.arange(len(wanted))], right[:, -1] = 1.0, gradient
        factored = cho_factor(hessian, overwrite_a=True, check_finite=False)
        solved = cho_solve(factored, right, check_finite=False)
        step, columns = solved[:, -1], solved[:, :-1]
        calibration = self.calibration + step[INERTIAL:first]
        return Solution(step, columns, calibration, columns[INERTIAL:first, _STATE:])

    def accept(self, solution: Solution, is_free: Array) -> Array:
        """Move to a solution, holding the calibration that `is_free` omits.

        Returns the covariance of the newest pose and the inertial variables.
        """
        step, columns = solution.step, solution.columns
        state = np.r_[len(step) - 6 : len(step), 0:INERTIAL]
        covariance, held = columns[state, :_STATE], np.flatnonzero(~is_free)
        if len(held):
            coupling = columns[:, _STATE + held]
            gain = np.linalg.solve(coupling[INERTIAL + held], coupling.T).T
            step = step - gain @ step[INERTIAL + held]
            step[INERTIAL + held] = 0.0
            covariance = covariance - gain[state] @ coupling[state].T
        self._move(step)
        return covariance

    def _move(self, step: Array) -> None:
        first = self._first_pose
        pose_steps = step[first:].reshape(-1, 6)
        self.inertial = self.inertial + step[:INERTIAL]
        self.calibration = self.calibration + step[INERTIAL:first]
        self.poses = step_poses(self.poses, pose_steps)
        rotations = list(range(first, len(step), 6))
        vectors = np.array([*(row + 3 for row in rotations), _VELOCITY.start, _GRAVITY.start])
        rotations += [rotations[-1]] * 2
        carry(self._hessian, self._gradient, step.copy(), vectors, np.array(rotations))

    def _accumulate(self, information: Information, hessian: Array, gradient: Array) -> None:
        slots = {stamp_ns: slot for slot, stamp_ns in enumerate(self.stamps_ns)}
        known = [stamp_ns in slots for stamp_ns in information.stamps_ns.tolist()]
        if not any(known):
            return
        if not all(known):
            keep = np.ones(len(information.gradient), bool)
            keep[: 6 * len(known)] = np.repeat(known, 6)
            H, g = marginalise(information.hessian, information.gradient, keep)
            stamps_ns, poses = information.stamps_ns[known], information.T_world_body[known]
            information = replace(
                information, stamps_ns=stamps_ns, T_world_body=poses, hessian=H, gradient=g
            )
        used = np.array([slots[stamp_ns] for stamp_ns in information.stamps_ns.tolist()])
        velocity = np.arange(len(information.velocity))
        H, g = relinearise(information, self.poses[used], self.inertial[velocity], self.calibration)
        poses = self._first_pose + 6 * used[:, None] + np.arange(6)
        columns = np.concatenate([poses.ravel(), velocity, np.arange(INERTIAL, self._first_pose)])
        add_cost(hessian, gradient, columns, H, g)
