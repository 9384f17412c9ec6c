import pytest

from rlvio_ros.cli.main import main
from rlvio_ros.simulation.bags import write_bag
from rlvio_ros.simulation.scenario import Scenario
from rlvio_ros.simulation.simulator import Simulation


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Write a courtyard flight, which takes off at 4 s, and return the bag's path."""

    def simulate(**scenario):
        path = tmp_path_factory.mktemp("bag") / "flight.bag"
        write_bag(Simulation(Scenario("courtyard", seed=7, **scenario)), path)
        return path

    return simulate


@pytest.fixture(scope="session")
def tiny_bag(simulate):
    return simulate(start_s=2.5, duration_s=5.5, faults=("no-camera",))


@pytest.fixture
def in_process(capsys):
    """Run the command without the cost of a new process: its status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
