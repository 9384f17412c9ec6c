"""Fixtures that every area of the tests may use."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import rlvio_ros  # noqa: F401  (limits the thread pools before a test imports NumPy)

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def missing():
    """Skip a test for want of something. CI has everything, so there it fails instead."""

    def skip_or_fail(reason):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    return skip_or_fail


@pytest.fixture(scope="session")
def shared_data(missing):
    """The real recordings, whose licences keep them out of the repository."""
    if not SHARED_DATA.is_dir():
        missing("the real recordings are not in ../shared/data beside the checkout")
    return SHARED_DATA


@pytest.fixture(scope="session")
def rlvio():
    """Run the command in a process of its own, as a user does."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "rlvio_ros", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=900, **options)

    return run
