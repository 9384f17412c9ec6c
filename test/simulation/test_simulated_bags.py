import subprocess
import sys
from collections import defaultdict

import cv2
import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from rlvio_ros.errors import InputError
from rlvio_ros.simulation.bags import write_bag
from rlvio_ros.simulation.rigs import PRISM_LEVER_ARM, RIGS
from rlvio_ros.simulation.scenario import Scenario
from rlvio_ros.simulation.simulator import Simulation

CLOUD = "/os1_cloud_node1/points"


def read(path):
    topics = defaultdict(list)
    with AnyReader([path]) as reader:
        for connection, arrival_ns, raw in reader.messages():
            topics[connection.topic].append(
                (arrival_ns, reader.deserialize(raw, connection.msgtype))
            )
    return topics


def recorded(path, storage="ros1", duration_s=1, **options):
    write_bag(Simulation(Scenario("tunnel", duration_s=duration_s, **options)), path, storage)
    return read(path)


def stamps_ms(rows):
    return np.array(
        [m.header.stamp.sec % 1000 * 1e3 + m.header.stamp.nanosec / 1e6 for _, m in rows]
    )


def test_clouds_have_the_ouster_layout_and_its_flaws(tmp_path):
    topics = recorded(tmp_path / "a.bag")
    assert set(topics) == {CLOUD, "/imu/imu", "/left/image_raw", "/leica/pose/relative"}
    cloud = topics[CLOUD][0][1]
    assert (cloud.height, cloud.width, cloud.point_step) == (16, 1024, 48)
    assert [field.offset for field in cloud.fields] == [0, 4, 8, 16, 20, 24, 26, 28, 32]
    raw = cloud.data.reshape(16, 1024, 48)
    points, t = raw[..., :12].copy().view("<f4"), raw[..., 20:24].copy().view("<u4")[..., 0]
    ranges = np.linalg.norm(points, axis=2)
    assert np.all(raw[..., 26] == np.arange(16)[:, None])
    assert 0.02 < np.mean(ranges == 0) < 0.2
    assert 0.005 < np.mean((ranges > 0) & (ranges < 1)) < 0.05
    assert t[ranges > 0].max() < 1e8 < t[ranges == 0].max()
    assert np.median(points[:, 0, 0]) < -1 < 1 < np.median(points[:, 256, 1])


def test_a_cloud_is_stamped_at_its_end_and_arrives_just_after(tmp_path):
    rows = recorded(tmp_path / "a.bag", faults=("no-camera",))[CLOUD]
    delays_ms = np.array([arrival % 10**12 / 1e6 for arrival, _ in rows]) - stamps_ms(rows)
    assert np.all((delays_ms > 0) & (delays_ms < 15))
    np.testing.assert_allclose(np.diff(stamps_ms(rows)), 99.997, atol=1e-4)


def test_the_sawtooth_has_long_intervals_and_one_short_one(tmp_path):
    rows = recorded(tmp_path / "a.bag", duration_s=2, faults=("sawtooth", "no-camera"))[CLOUD]
    cycle = np.sort(np.diff(stamps_ms(rows))[:12])
    np.testing.assert_allclose(cycle, [70, 100] + [103] * 10, atol=0.8)


def test_an_outage_silences_only_the_sensor_that_it_names(tmp_path):
    faults = ("no-lidar.0:0.5-1.5", "no-camera")
    topics = recorded(tmp_path / "a.bag", duration_s=2, rig="full", faults=faults)
    assert np.diff(stamps_ms(topics[CLOUD])).max() == pytest.approx(1100, abs=1)
    assert np.diff(stamps_ms(topics["/os1_cloud_node2/points"])).max() < 101


def test_every_storage_holds_the_same_flight(tmp_path):
    first = recorded(tmp_path / "a.bag")
    for storage in ("sqlite3", "mcap"):
        other = recorded(tmp_path / storage, storage)
        assert (tmp_path / f"{storage}.tum").read_bytes() == (tmp_path / "a.tum").read_bytes()
        for topic in (CLOUD, "/left/image_raw"):
            assert np.array_equal(first[topic][-1][1].data, other[topic][-1][1].data)
        assert np.array_equal(stamps_ms(first["/imu/imu"]), stamps_ms(other["/imu/imu"]))


def test_a_livox_bag_has_no_rings_an_imu_in_g_and_its_own_calibration(tmp_path):
    topics = recorded(tmp_path / "a.bag", rig="livox")
    cloud = topics["/livox/lidar"][0][1]
    assert (cloud.height, cloud.point_step, cloud.fields[-1].name) == (1, 26, "timestamp")
    upward = np.mean([imu.linear_acceleration.z for _, imu in topics["/livox/imu"]])
    assert upward == pytest.approx(-1, abs=0.03)
    frames = {link.child_frame_id for link in topics["/tf_static"][0][1].transforms}
    assert frames == {cloud.header.frame_id, topics["/camera/camera_info"][0][1].header.frame_id}


def test_the_rig_is_the_datasets(shared_data):
    rig = RIGS["full"]
    names = ("lidar_horz", "lidar_vert", "camera_left", "camera_right", "leica_prism")
    *files, prism = (
        cv2.FileStorage(str(shared_data / f"ntu_viral/calibration/{name}.yaml"), 0)
        for name in names
    )
    assert prism.getNode("T_Body_Prism").mat()[:3, 3] == pytest.approx(PRISM_LEVER_ARM)
    keys = ("T_Body_Lidar",) * 2 + ("T_Body_Cam",) * 2
    for sensor, file, key in zip((*rig.lidars, *rig.cameras), files, keys, strict=True):
        stated = file.getNode(key).mat()[:3]
        np.testing.assert_allclose(np.c_[sensor.rotation, sensor.translation], stated, atol=1e-6)
    for camera, file in zip(rig.cameras, files[2:], strict=True):
        lens = [file.getNode("projection_parameters").getNode(k) for k in ("fx", "fy", "cx", "cy")]
        lens += [file.getNode("distortion_parameters").getNode(k) for k in ("k1", "k2", "p1", "p2")]
        stated = [node.real() for node in (*lens, file.getNode("t_shift"))]
        ours = (*camera.intrinsics, *camera.distortion, camera.time_offset_s)
        assert ours == pytest.approx(stated, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": "moon"}, "Choose from: campus"),
        ({"faults": ("wite",)}, "no fault called 'wite'"),
        ({"faults": ("white:3",)}, "START-END"),
        ({"faults": ("white:3-2",)}, "does not end after"),
        ({"faults": ("sawtooth:1-2",)}, "whole flight"),
        ({"faults": ("movers.1",)}, "no sensor number"),
        ({"faults": ("no-lidar.1",)}, "has 1 of that kind"),
        ({"faults": ("multipath",)}, "--gnss"),
        ({"duration_s": float("nan")}, "cannot last"),
        ({"start_s": 50}, "cannot start"),
        ({"seed": -1}, "negative"),
        ({"scene": "facade", "motion": "cruise"}, "hit the facade"),
    ],
)
def test_an_impossible_scenario_is_refused_with_the_reason(options, message):
    with pytest.raises(InputError, match=message):
        Simulation(Scenario(**({"scene": "field"} | options)))


def test_an_interrupted_bag_leaves_nothing_behind(tmp_path):
    def interrupt(share):
        if share > 0.01:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_bag(Simulation(Scenario("field")), tmp_path / "a.bag", progress=interrupt)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_a_bag_and_never_overwrites_it(tmp_path):
    bag = tmp_path / "new" / "a.bag"
    command = [sys.executable, "-m", "rlvio_ros", "simulate", "field", "--out", str(bag)]
    command += ["--duration", "1", "--fault", "no-camera", "--gnss"]
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert len(read(bag)["/dji_sdk/gps_position"]) == 5
    assert np.loadtxt(bag.with_suffix(".tum")).shape == (201, 8)
    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2
    assert "exists already" in again.stderr
