"""The shipped problems that give their structure by geometry."""

import math

import pytest

import ctrldesign
from tests.support.vehicles import PROBLEMS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiler")]


def written(name, folder):
    results = ctrldesign.load(PROBLEMS / f"{name}.toml").run()
    assert results.passed
    results.write(folder)
    assert sum(path.stat().st_size for path in folder.glob("runs/*.csv")) < 10e6
    return {(run.controller, run.scenario): run for run in results.runs}, results


def test_the_beam_on_its_hub_turns_the_short_way_and_stays_there(tmp_path):
    runs, results = written("beam_on_hub", tmp_path)
    metrics = runs["slew", "turn"].metrics
    assert metrics["minimum_time"] < 2 * math.sqrt(math.pi / 2 * 317.746 / 12)
    assert metrics["residual_tip_deflection"] < 1e-2 * metrics["peak_tip_deflection"]
    assert not any("long way" in each for each in results.warnings)


def test_the_hinged_panels_reach_25_degrees_and_the_estimates_converge(tmp_path):
    runs, _ = written("hinged_panels", tmp_path)
    for scenario, axis in [("bending", 2), ("torsion", 0)]:
        run = runs["paper", scenario]
        assert math.degrees(run["angle"][-1, axis]) == pytest.approx(25, abs=0.02)
        miss = abs(run["angle_estimate"] - run["angle"])[:, axis]
        assert math.degrees(miss[0]) == pytest.approx(10)
        assert math.degrees(miss[-1]) < 0.05
    assert max(math.degrees(run.metrics["peak_rate"]) for run in runs.values()) < 15


def test_on_the_piezo_beam_the_patches_cut_the_vibration_and_the_printed_gains_fail(tmp_path):
    every, results = written("piezo_beam", tmp_path)
    runs = {name: run.metrics for (name, scenario), run in every.items() if scenario == "slew"}
    assert runs["twisting"]["minimum_time"] == pytest.approx(18.24, rel=0.005)
    assert runs["twisting"]["settling_time"] < 130 / 3
    left = {name: runs[name]["residual_tip_deflection"] for name in ("twisting", "patches")}
    assert left["patches"] < left["twisting"] / 5
    assert runs["printed"]["settling_time"] is None
    assert math.degrees(runs["printed"]["overshoot"]) == pytest.approx(171, abs=1)
    assert runs["fuzzy"]["control_effort"] < runs["twisting"]["control_effort"] / 3
    assert results.unstable == ["printed"]
