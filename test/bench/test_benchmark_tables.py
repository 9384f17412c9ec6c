import math
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import cost
from benchmarks.__main__ import PARTS
from benchmarks.runs import Real, errors
from benchmarks.tables import figure, verdict
from rlvio_ros.config.loading import load_config
from rlvio_ros.evaluation.trajectory import Trajectory


def bench_with(tmp_path, result_of):
    def results(runs):
        return {run: result_of(run) for run in runs}

    return SimpleNamespace(seeds=[1, 2, 3], flights=(), data=tmp_path, results=results)


@pytest.mark.parametrize("part", sorted(set(PARTS) - {"mapping"}))
def test_each_part_uses_real_settings_and_meets_no_target_with_failed_runs(
    part, tmp_path, monkeypatch
):
    def failure(run):
        if run.settings:
            load_config(
                run.source.preset if type(run.source) is Real else "ntu_viral", run.settings
            )
        if run.program == "mounting":
            return {"sensors": {"lidars.0": {}}}
        return {"ate_m": math.inf}

    monkeypatch.setattr(cost, "_help_s", lambda: math.inf)
    text = "".join(PARTS[part](bench_with(tmp_path, failure)))
    assert "failed" in text
    assert "yes" not in text


def test_a_target_that_only_the_median_meets_is_reported_as_such(tmp_path):
    bench = bench_with(tmp_path, lambda run: {"ate_m": 0.003 * run.source.seed})
    (text,) = PARTS["accuracy"](bench)
    assert "| courtyard | 0.0060 | 0.0090 | 0.007 | median only |" in text
    assert "| sawtooth | 0.0060 | 0.0090 | 0.01 | yes |" in text


def test_a_jump_shows_in_the_largest_step_but_not_in_the_ending():
    stamps = np.arange(500) * 10**8
    truth = np.c_[np.cos(stamps * 1e-10), np.sin(stamps * 1e-10), stamps * 1e-10] * 50
    jumped = truth + np.outer(stamps > 10**10, [0, 0, 0.3])
    result = errors(Trajectory(stamps, jumped), Trajectory(stamps, truth))
    assert result["largest_step_m"] == pytest.approx(0.3, abs=0.01)
    assert result["last_30_s_ate_m"] < 1e-6 < result["ate_m"]


def test_figures_keep_three_digits_and_nothing_passes_against_a_failure():
    assert [figure(x) for x in (0.01234, 12.34, 1234.5, math.nan)] == [
        "0.0123", "12.3", "1234", "failed",
    ]  # fmt: skip
    assert verdict(1, math.inf) == verdict(math.nan, 1) == "**no**"
