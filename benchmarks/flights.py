"""The flights of the accuracy table, and the real recordings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from benchmarks.runs import Bench, Real, Run
from rlvio_ros.simulation.scenario import Scenario

OUTAGES = ("white:10-18", "no-lidar:24-34", "no-lidar:41-43", "no-camera:41-43")
NO_CAMERA = ("visual_odometry.enabled=false",)
NO_LIDAR = ("lidar_odometry.enabled=false",)

# Each flight, and its target ATE in metres.
FLIGHTS = {
    "courtyard": (Scenario("courtyard"), 0.007),
    "sawtooth": (Scenario("courtyard", faults=("sawtooth",)), 0.010),
    "outages": (Scenario("courtyard", faults=OUTAGES), 0.10),
    "grove": (Scenario("grove"), 0.025),
    "desert": (Scenario("desert"), 0.08),
    "field": (Scenario("field"), 0.25),
    "tunnel": (Scenario("tunnel"), 0.02),
    "facade": (Scenario("facade"), 0.008),
}


def chosen(bench: Bench, default: Iterable[str] = FLIGHTS) -> list[str]:
    """The flights that the command line names, or else the default ones."""
    return list(bench.flights or default)


def over_seeds(
    bench: Bench, name: str, settings: tuple[str, ...] = (), program: str = "rlvio"
) -> list[Run]:
    """One run of a flight for each seed."""
    return [Run(replace(FLIGHTS[name][0], seed=seed), settings, program) for seed in bench.seeds]


def kitti(data: Path) -> Real:
    """Raw drive 0005."""
    drive = data / "kitti/2011_09_26/2011_09_26_drive_0005_sync"
    return Real(str(drive), "kitti", str(data / "kitti/truth_0005.tum"))


def euroc(data: Path) -> Real:
    """30 s of MH_01."""
    return Real(str(data / "euroc_mh01/bag"), "euroc", str(data / "euroc_mh01/truth.tum"))
