import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rlvio_ros.simulation import imu, references
from rlvio_ros.simulation.flight import GRAVITY, TOUCHDOWN_S
from rlvio_ros.simulation.records import FixRecord, ImuRecord
from rlvio_ros.simulation.scenario import Scenario
from rlvio_ros.simulation.simulator import Simulation
from rlvio_ros.simulation.world import ground_height

BLIND = ("no-lidar", "no-camera")


def imu_rows(*faults, **options):
    simulation = Simulation(Scenario("field", faults=BLIND + faults, **options))
    rows = [(r.stamp_s, *r.gyro, *r.accel) for r in simulation.records() if type(r) is ImuRecord]
    return np.array(rows)


@pytest.mark.parametrize(
    ("scene", "length_m"),
    [("courtyard", 55), ("grove", 140), ("desert", 220), ("tunnel", 87), ("loop", 540)],
)
def test_a_flight_rests_then_covers_its_length_above_the_ground(scene, length_m):
    simulation = Simulation(Scenario(scene, seed=3))
    t = np.arange(0, simulation.duration_s, 0.05)
    path = simulation.flight.position(t)
    assert np.ptp(path[t < 3.9], axis=0).max() < 1e-6
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() == pytest.approx(length_m, rel=0.03)
    assert (path[:, 2] - ground_height(simulation.scene.at(0).waves, path[:, :2])).min() > 0.3


@pytest.mark.parametrize("motion", ["aggressive", "lively", "landing"])
def test_integrating_the_ideal_imu_retraces_the_flight(motion):
    flight = Simulation(Scenario("campus", motion=motion)).flight
    step = 1e-3
    t = np.arange(TOUCHDOWN_S - 1, TOUCHDOWN_S + 2, step)
    rotation, velocity, position = (
        flight.rotation(t)[0],
        flight.velocity(t)[0],
        flight.position(t)[0],
    )
    halves = Rotation.from_rotvec(flight.angular_velocity(t + step / 2) * step / 2).as_matrix()
    for half, force in zip(halves, flight.specific_force(t + step / 2), strict=True):
        acceleration = rotation @ half @ force - [0, 0, GRAVITY]
        position = position + velocity * step + acceleration * step**2 / 2
        velocity, rotation = velocity + acceleration * step, rotation @ half @ half
    assert np.linalg.norm(position - flight.position(t + step)[-1]) < 1e-3


def test_the_thrust_points_up_the_body_but_for_drag():
    flight = Simulation(Scenario("courtyard", motion="lively")).flight
    t = np.arange(10, 40, 0.05)
    assert np.abs(flight.rotation(t)[:, 2, :2]).max() > 0.3
    assert np.abs(flight.specific_force(t)[:, :2]).max() < 1.5


def test_aggressive_flight_reaches_15_metres_and_5_radians_a_second():
    flight = Simulation(Scenario("campus", motion="aggressive")).flight
    t = np.arange(0, 50, 0.02)
    assert np.linalg.norm(flight.velocity(t), axis=1).max() > 14.8
    assert np.linalg.norm(flight.angular_velocity(t), axis=1).max() > 5


def test_the_imu_at_rest_is_biased_shaken_and_stamped_in_pairs():
    rows = imu_rows(duration_s=3)
    assert len(rows) == 3 * 388
    assert np.all(np.diff(rows[:, 0]) > 0)
    assert np.diff(rows[:, 0])[::2].max() < 3e-4
    assert np.all(np.abs(rows[:, 1:4].mean(axis=0)) > imu.GYRO_BIAS / 2)
    assert imu.ACCEL_BIAS / 2 < abs(rows[:, 6].mean() + GRAVITY) < 1.5 * imu.ACCEL_BIAS
    assert rows[:, 4:].std(axis=0) == pytest.approx(0.27, abs=0.03)


def test_heavy_vibration_lasts_as_long_as_it_is_asked_to():
    rows = imu_rows("vibration:1-2", duration_s=3)
    during = (rows[:, 0] > 0.99) & (rows[:, 0] < 2.01)
    assert np.ptp(rows[during, 4]) > 15
    assert np.ptp(rows[~during, 4]) < 1.5


def test_a_landing_saturates_a_2_g_accelerometer():
    assert imu_rows(motion="landing", duration_s=25)[:, 6].min() < -80
    clipped = imu_rows("saturation", motion="landing", duration_s=25)
    assert clipped[:, 6].min() == -2 * imu.STANDARD_GRAVITY


def test_a_short_or_late_recording_is_part_of_the_whole_one():
    whole, part = imu_rows(duration_s=12), imu_rows(duration_s=10, start_s=8)
    first = np.searchsorted(whole[:, 0], part[0, 0])
    assert part[0, 0] == pytest.approx(8, abs=0.01)
    np.testing.assert_allclose(part, whole[first : first + len(part)])


def test_another_visit_flies_another_path_through_the_same_courtyard():
    first, again = (Simulation(Scenario("courtyard", visit=visit)) for visit in (0, 1))
    other = Simulation(Scenario("courtyard", seed=2))
    assert np.array_equal(first.scene.at(0).shapes, again.scene.at(0).shapes)
    assert not np.array_equal(first.scene.at(0).shapes, other.scene.at(0).shapes)
    assert np.abs(first.flight.waypoints() - again.flight.waypoints()).max() > 1


def test_fixes_have_their_noise_and_their_faults():
    pymap3d = pytest.importorskip("pymap3d")
    faults = (*BLIND, "multipath:60-70", "no-fix:70-80", "spikes:80-150")
    simulation = Simulation(Scenario("field", duration_s=150, faults=faults, gnss=True))
    fixes = [r for r in simulation.records() if type(r) is FixRecord]
    assert all((fix.geodetic is None) == (70 <= fix.stamp_s < 80) for fix in fixes)
    t, *geodetic = np.array([(fix.stamp_s, *fix.geodetic) for fix in fixes if fix.geodetic]).T
    errors = np.transpose(pymap3d.geodetic2enu(*geodetic, *references.ORIGIN))
    errors -= simulation.flight.point(t, references.ANTENNA_LEVER_ARM)
    sizes = np.linalg.norm(errors, axis=1)
    assert errors[t < 60].std() == pytest.approx(1.1, rel=0.15)
    assert sizes[(t > 60) & (t < 70)].mean() == pytest.approx(15, abs=1)
    assert 0 < np.mean(sizes[t > 80] > 10) < 0.06
