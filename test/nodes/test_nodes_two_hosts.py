"""The nodes on two hosts: network namespaces that share nothing but one link."""

import shutil
import subprocess
from pathlib import Path

import pytest

pytest.importorskip("rclpy")

from ros_graph import NO_MAPPER, ONE_OF_EACH, RLVIO, summary_of

ADDRESSES = ("10.231.0.1", "10.231.0.2")
# Its own /dev/shm keeps DDS from taking the short cut through shared memory.
NEW_HOST = "mount -t tmpfs tmpfs /dev/shm && ip link set lo up && echo up && exec sleep 600"


@pytest.fixture
def hosts(graph):
    """For each host, its holder's process id and the prefix that runs a command on it."""
    has_tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not has_tools or subprocess.run(["unshare", "-nm", "sh", "-c", "true"]).returncode:
        pytest.skip("making network namespaces needs root, util-linux and iproute2")
    holders = [graph.start("unshare", "-nm", "sh", "-c", NEW_HOST) for _ in ADDRESSES]
    graph.wait_until(lambda: all("up" in holder.output for holder in holders), "up", holders)
    pids = [str(holder.popen.pid) for holder in holders]
    enter = [["nsenter", "-n", "-m", "-t", pid] for pid in pids]
    link = ["ip", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", pids[1]]
    subprocess.run([*enter[0], *link], check=True)
    for prefix, address in zip(enter, ADDRESSES, strict=True):
        setup = f"ip address add {address}/30 dev wire && ip link set wire up"
        subprocess.run([*prefix, "sh", "-c", setup], check=True)
    peers = [["env", f"ROS_STATIC_PEERS={address}"] for address in reversed(ADDRESSES)]
    return [(pid, a + b) for pid, a, b in zip(pids, enter, peers, strict=True)]


def test_split_between_two_hosts_the_result_holds(graph, flight, offline, hosts):
    expected = offline(flight.bag, *ONE_OF_EACH)
    (_, on_first), (second_pid, on_second) = hosts
    up = (*RLVIO, "up", "--config", "ntu_viral", *ONE_OF_EACH, *NO_MAPPER, "--out", graph.out)
    first = graph.start(*on_first, *up, "--node", "imu_preintegration", "--node", "fuser")
    second = graph.start(*on_second, *up, "--node", "visual_odometry", "--node", "lidar_odometry")
    graph.wait_for_end(graph.start(*on_first, *RLVIO, "play", flight.bag), first)
    assert (second.press_ctrl_c(), first.press_ctrl_c()) == (0, 0)

    counters = Path(f"/proc/{second_pid}/net/dev").read_text().partition("wire:")[2]
    assert int(counters.split()[0]) > 200e6
    assert flight.ate(graph.out / "flight_001") <= 1.2 * flight.ate(expected) + 0.005
    live, recorded = (summary_of(each)["sensors"] for each in (graph.out / "flight_001", expected))
    for name in ("lidars.0", "cameras.0"):
        assert live[name]["used"] >= recorded[name]["used"] - 4
