from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rlvio_ros.measurements import Image, Scan
from rlvio_ros.simulation import props, raycast, rigs
from rlvio_ros.simulation.optics import Lens, pixel_rays
from rlvio_ros.simulation.scenario import Scenario
from rlvio_ros.simulation.scenes import choose_waves
from rlvio_ros.simulation.simulator import Simulation
from rlvio_ros.simulation.world import World, ground_height, shapes


def second_of(scene, kind, start_s=12, **options):
    scenario = Scenario(scene, start_s=start_s, duration_s=start_s + 1, **options)
    simulation = Simulation(scenario)
    return simulation, [m for m in simulation.measurements() if isinstance(m, kind)]


def project(camera, points):
    fx, fy, cx, cy = camera.intrinsics
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    model = cv2.fisheye if camera.equidistant else cv2
    arguments = np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion)
    return model.projectPoints(np.ascontiguousarray(points)[None], *arguments)[0].reshape(-1, 2)


def is_inside(row, points):
    local = (points - row[:3]) @ row[raycast.AXES : raycast.SIZE].reshape(3, 3).T
    local /= row[raycast.SIZE : raycast.KIND]
    return np.linalg.norm(local, np.inf if row[raycast.KIND] == raycast.BOX else 2, axis=-1) < 1


def test_rays_stop_where_small_steps_first_enter_a_shape_or_the_dunes():
    rng = np.random.default_rng(0)
    waves = choose_waves("desert", rng)
    rows = [
        shapes(
            kind,
            rng.uniform((6, -9, 0), (20, 9, 8), (11, 3)),
            rng.uniform(0.4, 1.5, (11, 3)),
            props.WALL,
            rng,
            Rotation.from_quat(rng.normal(size=(11, 4))),
        )
        for kind in (raycast.BOX, raycast.BALL)
    ]
    world = World(waves, shapes(raycast.GROUND, (0, 0, 0), 1, props.WALL, rng), rows, moving=0)
    directions = np.c_[np.ones(300), np.linspace(-0.6, 0.6, 300), rng.uniform(-0.5, 0.3, 300)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    origins = rng.normal((0, 0, 4), 0.1, (300, 3))
    distances, _ = world.cast(origins.T, directions.T, np.arange(0, 301, 20), np.eye(3)[2], 30.0)

    steps = np.arange(0, 30, 0.02)
    points = origins[:, None] + directions[:, None] * steps[:, None]
    solid = points[..., 2] < ground_height(waves, points[..., :2])
    for row in np.vstack(rows):
        solid |= is_inside(row, points)
    expected = np.where(solid.any(axis=1), steps[solid.argmax(axis=1)], 30)
    assert 0.3 < np.mean(expected < 30) < 0.9
    assert np.mean(np.abs(distances - expected) < 0.025) > 0.99


@pytest.mark.parametrize("rig", ["full", "livox"])
def test_points_lie_on_the_tunnel_only_when_placed_at_their_own_times(rig):
    simulation, scans = second_of("tunnel", Scan, rig=rig, motion="lively", faults=("no-camera",))

    def spread_m(scan, times_s):
        lidar = simulation.rig.lidars[scan.lidar]
        poses = simulation.true_poses(scan.start_ns + (times_s * 1e9).astype(np.int64))
        body = scan.points @ lidar.rotation.T + lidar.translation
        _, y, z = (np.einsum("nij,nj->ni", poses[:, :3, :3], body) + poses[:, :3, 3]).T
        return np.sqrt(np.mean(np.minimum(z**2, (np.hypot(y, z - 1.8) - 4) ** 2)))

    assert {scan.lidar for scan in scans} == set(range(len(simulation.rig.lidars)))
    assert all(0.01 < spread_m(scan, scan.times_s) < 0.021 for scan in scans)
    assert max(spread_m(scan, 0 * scan.times_s) for scan in scans) > 0.05


@pytest.mark.parametrize("rig", ["full", "fisheye", "dense"])
def test_opencv_projects_each_pixels_ray_back_onto_it(rig):
    for camera in rigs.RIGS[rig].cameras:
        pixels = np.random.default_rng(0).uniform(0, camera.size, (500, 2))
        assert np.abs(project(camera, pixel_rays(camera, *pixels.T).T) - pixels).max() < 0.01


def test_features_on_the_ground_move_as_the_true_poses_say():
    simulation, images = second_of("field", Image, faults=("no-lidar",))
    camera, first, second = simulation.rig.cameras[0], images[0], images[1]
    pixels = cv2.goodFeaturesToTrack(first.grey, 300, 0.01, 10)[:, 0]
    poses = simulation.true_poses(np.array([first.stamp_ns, second.stamp_ns]))
    rotations = poses[:, :3, :3] @ camera.rotation
    centres = poses[:, :3, :3] @ camera.translation + poses[:, :3, 3]
    rays = pixel_rays(camera, *pixels.astype(float).T).T @ rotations[0].T
    ground = centres[0] - rays * centres[0, 2] / rays[:, 2:]
    expected = project(camera, (ground - centres[1]) @ rotations[1]).astype(np.float32)

    evened = cv2.convertScaleAbs(second.grey, alpha=first.grey.mean() / second.grey.mean())
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(first.grey, evened, pixels, None, winSize=(11, 11))
    kept = (found[:, 0] == 1) & (rays[:, 2] < -0.1)
    assert kept.sum() > 100
    assert np.median(np.linalg.norm(expected - pixels, axis=1)[kept]) > 2
    assert np.abs(np.median((tracked - expected)[kept], axis=0)).max() < 0.05


@pytest.mark.parametrize("scene", ["field", "courtyard"])
def test_a_picture_does_not_alias(scene):
    """Half a pixel's shift must be what interpolation predicts from the unshifted picture."""
    simulation, t = Simulation(Scenario(scene)), np.array([20.0])
    camera = simulation.rig.cameras[0]
    fx, fy, cx, cy = camera.intrinsics
    pose = simulation.flight.position(t)[0], simulation.flight.rotation(t)[0] @ camera.rotation
    plain, shifted = (
        cv2.GaussianBlur(Lens(lens).render(simulation.scene.at(20), *pose), (0, 0), 0.6)
        for lens in (camera, replace(camera, intrinsics=(fx, fy, cx, cy - 0.5)))
    )
    predicted = (9 * (plain[1:-2] + plain[2:-1]) - plain[:-3] - plain[3:]) / 16
    assert np.std(shifted[1:-2] - predicted) < 0.3 * np.std(shifted - plain)  # unfiltered: 0.7


def test_each_camera_fault_spoils_the_picture_in_its_own_way():
    faults = (
        "no-lidar",
        "dark:12.2-12.4",
        "blurred:12.4-12.6",
        "frozen:12.6-12.8",
        "white:12.8-13",
    )
    _, images = second_of("facade", Image, faults=faults)
    good, dark, blurred, frozen, white = (image.grey for image in images[1::2])
    assert 70 < good.mean() < 160
    assert dark.mean() < 12
    assert np.ptp(dark) > 5
    detail = [cv2.Laplacian(cv2.blur(grey, (3, 3)), cv2.CV_32F).std() for grey in (good, blurred)]
    assert detail[1] < detail[0] / 3
    assert np.array_equal(frozen, blurred)
    assert white.min() == 255


def test_moving_objects_cover_a_third_of_the_view():
    simulation = Simulation(Scenario("courtyard", faults=("movers",)))
    camera, shares = simulation.rig.cameras[0], []
    rays = pixel_rays(camera, *np.mgrid[:752:16, :480:16].reshape(2, -1))
    for t in np.arange(8.0, 50, 3)[:, None]:
        rotation = simulation.flight.rotation(t)[0] @ camera.rotation
        origin, starts = simulation.flight.position(t).T, np.arange(0, rays.shape[1] + 1, 30)
        _, hits = simulation.scene.at(t[0]).cast(origin, rotation @ rays, starts, rotation[1], 99.0)
        shares.append(np.isin(hits, (1, 2)).mean())
    assert 1 / 3 < np.mean(shares) < 0.45


def test_bare_ground_has_nothing_to_track():
    contrasts = []
    for faults in (("no-lidar",), ("no-lidar", "bare-ground")):
        ground = second_of("field", Image, faults=faults)[1][0].grey[350:].astype(np.float32)
        contrasts.append(np.std(cv2.blur(ground, (5, 5)) - cv2.blur(ground, (21, 21))))
    assert contrasts[1] < 1 < 4 < contrasts[0]


def test_a_miscalibrated_rig_differs_by_the_stated_amounts():
    simulation = Simulation(Scenario("field", rig="full", faults=("miscalibrated",)))
    stated, true = ((*rig.lidars, *rig.cameras) for rig in (simulation.rig, simulation.true_rig))
    for told, real in zip(stated, true, strict=True):
        turn = Rotation.from_matrix(told.rotation.T @ real.rotation)
        assert np.degrees(turn.magnitude()) == pytest.approx(3)
        assert np.linalg.norm(told.translation - real.translation) == pytest.approx(0.05)
        assert abs(told.time_offset_s - real.time_offset_s) == pytest.approx(0.04)
