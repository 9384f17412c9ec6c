import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from rlvio_ros import runtime
from rlvio_ros.cli.main import COMMANDS


def test_help_lists_every_command_and_loads_no_heavy_library(rlvio):
    result = rlvio("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert all(f"\n  {command} " in result.stdout for command in COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pydantic", "rich", "yaml", "cv2", "gtsam", "rclpy"}


@pytest.mark.skipif(sys.platform != "linux", reason="counts the threads in /proc")
def test_the_numerical_libraries_start_no_threads():
    script = (
        "import os, rlvio_ros, cv2, numpy; a = numpy.ones((900, 900)); cv2.blur(a @ a, (9, 9)); "
        "cv2.pyrDown(a); print(len(os.listdir('/proc/self/task')))"
    )
    plain = {key: value for key, value in os.environ.items() if "THREADS" not in key}
    assert subprocess.check_output([sys.executable, "-c", script], env=plain).strip() == b"1"


@pytest.mark.parametrize("is_shared", [False, True])
def test_with_nothing_else_writable_kernels_are_cached_in_a_private_folder(
    tmp_path, monkeypatch, is_shared
):
    usual = tmp_path / f"rlvio-kernels-{os.getuid()}"
    if is_shared:
        usual.mkdir()
        usual.chmod(0o777)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "access", lambda *_: False)  # which root is never told
    runtime.prepare_libraries()
    cache = Path(os.environ["NUMBA_CACHE_DIR"])
    assert cache.stat().st_mode & 0o777 == 0o700
    assert (cache == usual) is not is_shared
