"""The fixed-lag smoother, and the `odom` frame that it is seen through."""

import numpy as np
import pytest
from numerics import assert_close, difference, random_cost, random_pose, stepped

from rlvio_ros.fusion.imu_factor import preintegrate
from rlvio_ros.fusion.odom_frame import CORRECTION_RATE, OdomFrame
from rlvio_ros.fusion.smoother import GRAVITY_SIGMA, Smoother
from rlvio_ros.measurements import Information

FRAMES, GRAVITY = 6, 9.8
INERTIAL = np.array([2, 0.5, 0, 0, 0, 0, 0, 0, 0, 0, 0, -GRAVITY])
SIGMAS = np.repeat([1.0, 0.1, 0.02, 0.5, 0.03, 0.01], [3, 3, 3, 3, 7, 6])
# The batch's variables: biases and gravity, the calibration, then each frame's pose and velocity.
SHARED, CALIBRATION = np.arange(9), np.arange(9, 16)


def pose_of(frame):
    return 16 + 9 * frame + np.arange(6)


def velocity_of(frame):
    return 22 + 9 * frame + np.arange(3)


def fuse(rng):
    """A smoother that holds two poses, and the same factors in one dense cost."""
    smoother = Smoother(0, random_pose(rng), INERTIAL, SIGMAS, GRAVITY)
    H, g = np.zeros((16 + 9 * FRAMES,) * 2), np.zeros(16 + 9 * FRAMES)

    def add(columns, hessian, gradient=0.0):
        H[np.ix_(columns, columns)] += hessian
        g[columns] += gradient

    add(np.r_[velocity_of(0), SHARED, CALIBRATION, pose_of(0)], np.diag(SIGMAS**-2.0))
    add([8], GRAVITY_SIGMA**-2)
    for frame in range(1, FRAMES):
        times_s, samples = np.linspace(0, 0.1, 11), rng.normal(size=(11, 6))
        factor = preintegrate(
            times_s, samples, np.array([2e-3, 2e-2]), smoother.poses[-1], smoother.inertial
        )
        smoother.advance(frame, factor)
        add(
            np.r_[pose_of(frame - 1)[0] + np.arange(18), SHARED],
            factor.jacobian.T @ factor.jacobian,
        )
        hessian, gradient = random_cost(rng, 22)
        seen = Information(
            np.array([frame - 1, frame]),
            smoother.poses[-2:],
            smoother.inertial[:3],
            np.zeros((1, 7)),
            1e3 * hessian,
            10 * gradient,
        )
        smoother.add(seen)
        columns = np.r_[pose_of(frame - 1), pose_of(frame), velocity_of(frame), CALIBRATION]
        add(columns, seen.hessian, seen.gradient)
        smoother.keep_only({frame - 1})
    return smoother, H, g, seen


@pytest.mark.parametrize("is_free", [[1] * 7, [0] * 7, [1, 1, 1, 0, 0, 0, 1]])
def test_the_smoother_agrees_with_a_dense_batch_solution(is_free):
    smoother, H, g, _ = fuse(np.random.default_rng(4))
    is_free, solved = np.array(is_free, bool), np.ones(len(g), bool)
    solved[CALIBRATION] = is_free
    batch = np.zeros_like(H)
    batch[np.ix_(solved, solved)] = np.linalg.inv(H[np.ix_(solved, solved)])
    T_before, inertial = smoother.poses[-1], smoother.inertial

    covariance = smoother.accept(smoother.solve(None), is_free)

    assert smoother.stamps_ns == [FRAMES - 2, FRAMES - 1]
    state = np.r_[pose_of(FRAMES - 1), velocity_of(FRAMES - 1), SHARED]
    moved = np.r_[difference(T_before, smoother.poses[-1]), smoother.inertial - inertial]
    assert_close(np.r_[moved, smoother.calibration], (batch @ g)[np.r_[state, CALIBRATION]], 1e-5)
    assert_close(covariance, batch[np.ix_(state, state)], 1e-5)


def test_a_live_factor_counts_once_and_leaves_no_trace():
    smoother, _, _, live = fuse(np.random.default_rng(5))
    before, with_live = smoother.solve(None), smoother.solve(live)
    assert not np.allclose(before.step, with_live.step)
    assert_close(smoother.solve(None).step, before.step, 1e-12)
    smoother.add(live)
    assert_close(smoother.solve(None).step, with_live.step)


def test_an_accepted_solution_is_the_optimum():
    smoother, *_ = fuse(np.random.default_rng(6))
    first = smoother.solve(None)
    smoother.accept(first, np.ones(7, bool))
    assert np.abs(smoother.solve(None).step).max() < 0.02 * np.abs(first.step).max()


def levelled():
    odom = OdomFrame()
    odom.level(INERTIAL[9:])
    return odom, np.r_[np.zeros(9), INERTIAL[9:]]


def test_odom_spreads_a_large_correction_and_catches_up():
    (odom, inertial), predicted = levelled(), random_pose(np.random.default_rng(7), shift=50)
    corrected = stepped(predicted, np.array([0, 0.02, 0.1, 1, -0.5, 0.2]))
    shown = [predicted, odom.follow(predicted, corrected, inertial, 0.1) @ corrected]
    assert odom.withheld_variance()[1] > 1
    shown += [odom.follow(corrected, corrected, inertial, 0.1) @ corrected for _ in range(50)]
    steps = np.array(list(map(difference, shown[:-1], shown[1:]))).reshape(-1, 2, 3)
    assert (np.linalg.norm(steps, axis=2) < 0.1001 * CORRECTION_RATE).all()
    assert_close(shown[-1], corrected, 1e-12)
    assert not odom.withheld_variance().any()


def test_odom_passes_a_small_correction_on_at_once():
    odom, inertial = levelled()
    corrected = stepped(np.eye(4), np.full(6, 2e-3))
    assert_close(odom.follow(np.eye(4), corrected, inertial, 0.1), np.eye(4), 1e-12)


def test_a_badly_tilted_odom_is_straightened_about_the_vehicle():
    (odom, inertial), T = levelled(), random_pose(np.random.default_rng(8), shift=50)
    inertial[9:] = [1.0, -0.5, -9.7]
    for _ in range(30):
        T_odom_world = odom.follow(T, T, inertial, 0.1)
        assert_close((T_odom_world @ T)[:3, 3], T[:3, 3], 1e-9)
    assert np.abs(T_odom_world[:2, :3] @ inertial[9:]).max() < 0.05
