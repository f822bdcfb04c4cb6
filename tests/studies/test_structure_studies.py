"""The shipped problems that give their structure by geometry."""

import math
from pathlib import Path

import pytest

import ctrldesign

PROBLEMS = Path(__file__).parents[2] / "problems"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiler")]


def test_the_beam_on_its_hub_turns_faster_than_about_the_eigenaxis_and_stays_there():
    metrics = ctrldesign.load(PROBLEMS / "beam_on_hub.toml").run().runs[0].metrics
    assert metrics["settling_time"] < 2 * math.sqrt(math.pi / 2 * 317.746 / 12)
    assert metrics["residual_tip_deflection"] < 1e-3 * metrics["peak_tip_deflection"]


def test_the_hinged_panels_reach_25_degrees_and_the_estimates_converge(tmp_path):
    results = ctrldesign.load(PROBLEMS / "hinged_panels.toml").run()
    assert results.passed
    for run, axis in zip(results.runs, (2, 0), strict=True):
        assert math.degrees(run["angle"][-1, axis]) == pytest.approx(25, abs=0.02)
        miss = abs(run["angle_estimate"] - run["angle"])[:, axis]
        assert math.degrees(miss[0]) == pytest.approx(10)
        assert math.degrees(miss[-1]) < 0.05
    results.write(tmp_path)
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")


def test_on_the_piezo_beam_the_patches_cut_the_vibration_and_the_printed_gains_fail(tmp_path):
    results = ctrldesign.load(PROBLEMS / "piezo_beam.toml").run()
    assert results.passed
    runs = {run.controller: run.metrics for run in results.runs}
    assert runs["time_optimal"]["minimum_time"] == pytest.approx(18.24, rel=0.005)
    assert runs["time_optimal"]["settling_time"] < runs["twisting"]["settling_time"] < 130 / 3
    left = {name: runs[name]["residual_tip_deflection"] for name in ("twisting", "patches")}
    assert left["patches"] < left["twisting"] / 10
    assert runs["printed"]["settling_time"] is None
    assert math.degrees(runs["printed"]["overshoot"]) == pytest.approx(171, abs=1)
    assert runs["fuzzy"]["control_effort"] < runs["twisting"]["control_effort"] / 3
    results.write(tmp_path)
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")
