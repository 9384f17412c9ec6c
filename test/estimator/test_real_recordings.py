"""The estimator on EuRoC's MH01 and on a KITTI drive."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flown import push_all

from rlvio_ros.evaluation.files import read_trajectory
from rlvio_ros.evaluation.metrics import score
from rlvio_ros.evaluation.trajectory import Trajectory
from rlvio_ros.measurements import NS_PER_S, FusedState, Health, Image, Pose, Scan
from rlvio_ros.recordings import open_recording


class Recorded:
    """A recording held in memory, with its truth."""

    def __init__(self, path, truth, preset, overrides=()):
        recording = open_recording(path, preset, overrides)
        self.config, self.measurements = recording.config, list(recording.measurements())
        self.truth = read_trajectory(truth)

    def run(self, measurements=None):
        """The ATE and the last state."""
        said = push_all(self.config, measurements or self.measurements)
        poses = [each for each in said if isinstance(each, Pose)]
        assert len({pose.epoch for pose in poses}) == 1
        estimate = Trajectory.from_transforms(
            np.array([pose.stamp_ns for pose in poses]), np.array([p.T_odom_body for p in poses])
        )
        result = score(estimate, self.truth)
        assert result.coverage > 0.85
        return result.ate_rmse_m, [each for each in said if isinstance(each, FusedState)][-1]


@pytest.fixture(scope="module")
def euroc(shared_data):
    """The recording and its result, by the number of cameras."""

    @cache
    def with_cameras(count):
        folder, second = shared_data / "euroc_mh01", f"cameras.1.enabled={count == 2}".lower()
        recorded = Recorded(folder / "bag", folder / "truth.tum", "euroc", [second])
        return recorded, *recorded.run()

    return with_cameras


@pytest.fixture(scope="module")
def kitti(shared_data):
    drive = shared_data / "kitti/2011_09_26/2011_09_26_drive_0005_sync"
    return Recorded(drive, shared_data / "kitti/truth_0005.tum", "kitti")


@pytest.fixture(scope="module")
def kitti_ate_m(kitti):
    return kitti.run()[0]


@pytest.mark.parametrize(("cameras", "target_m"), [(1, 0.06), (2, 0.04)])
def test_euroc_is_tracked_without_a_lidar(euroc, cameras, target_m):
    recorded, ate_m, _ = euroc(cameras)
    assert len(recorded.config.cameras) == cameras
    assert ate_m <= target_m


@pytest.mark.parametrize(("cameras", "shift_ms"), [(1, 20), (2, -20)])
def test_the_time_offset_follows_shifted_image_stamps(euroc, cameras, shift_ms):
    recorded, _, unshifted = euroc(cameras)
    _, state = recorded.run(
        [
            replace(m, stamp_ns=m.stamp_ns + shift_ms * 1_000_000) if isinstance(m, Image) else m
            for m in recorded.measurements
        ]
    )
    followed_ms = 1000 * (unshifted.calibration[:, 6] - state.calibration[:, 6])
    assert np.abs(followed_ms - shift_ms).max() <= 3


def test_kitti_s_camera_alone_has_a_wrong_scale_and_is_not_trusted(kitti):
    said = push_all(kitti.config, [m for m in kitti.measurements if not isinstance(m, Scan)])
    healths = {each.health for each in said if isinstance(each, FusedState)}
    assert healths == {Health.INITIALISING, Health.LOST}


@pytest.mark.parametrize("kind", [Scan, Image])
def test_three_seconds_without_a_sensor_cost_little_on_kitti(kitti, kitti_ate_m, kind):
    first_ns = int(kitti.truth.stamps_ns[0])

    def is_lost(m):
        return 6 <= ((m.end_ns if kind is Scan else m.stamp_ns) - first_ns) / NS_PER_S < 9

    kept = [m for m in kitti.measurements if not (isinstance(m, kind) and is_lost(m))]
    assert len(kitti.measurements) - len(kept) >= 28
    assert kitti.run(kept)[0] <= kitti_ate_m + 0.05
