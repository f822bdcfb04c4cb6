"""Several targets in one scenario."""

import json

import numpy as np
import pytest
from pypdf import PdfReader

import ctrldesign
from tests.support.vehicles import RIGID, WHEELS, run

PD = {"method": "pd", "sample_time": 1}
LAG = {"kind": "linear", "A": [[-1]], "B": [1], "states": ["level"]}
TYPED = {"kind": "equations", "states": ["level"], "inputs": ["u"]}
TYPED["derivatives"] = {"level": "u - level"}
SPHERE = {"kind": "spacecraft", "inertia": [1, 1, 1], "torquers": {"max_torque": 0.1}}


def yawed(angle, **keys):
    return {"attitude": {"yaw": f"{angle} deg"}, **keys}


@pytest.mark.slow
def test_each_entry_is_timed_from_its_own_start_and_the_run_reports_the_worst(tmp_path):
    alone = [run(RIGID, PD, duration=300, target=yawed(each)).runs[0].metrics for each in (2, 9, 1)]
    targets = [yawed(2), yawed(11, at="300 s"), yawed(10, at="10 min")]
    need = [{"metric": "settling_time", "max": alone[1]["settling_time"] - 1}]
    results = run(RIGID, PD, need, duration=900, targets=targets)
    assert not results.passed
    results.write(tmp_path)
    (written,) = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert [each["at"] for each in written["targets"]] == [0, 300, 600]
    for key in ("settling_time", "minimum_time"):
        times = [each["metrics"][key] for each in written["targets"]]
        assert times == pytest.approx([each[key] for each in alone], rel=5e-3)
        assert written["metrics"][key] == max(times)
    text = " ".join(page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages)
    assert "Time to settle on each target" in text


def test_an_entry_that_is_left_too_soon_fails_the_run_though_the_last_is_reached():
    found = run(RIGID, PD, duration=400, targets=[yawed(20), yawed(0, at=10)]).runs[0]
    assert [each.metrics["settling_time"] is None for each in found.targets] == [True, False]
    assert found.metrics["settling_time"] is None
    assert np.degrees(found.metrics["final_error"]) > 15


@pytest.mark.parametrize("plant", [LAG, TYPED])
@pytest.mark.parametrize("method", ["lqr", "nmpc"])
def test_other_plants_follow_a_timeline_of_states(plant, method):
    targets = [{"at": 10 * k, "state": {"level": each}} for k, each in enumerate([1, -2, 0.5])]
    found = run(plant, {"method": method, "sample_time": 0.05}, duration=30, targets=targets).runs[
        0
    ]
    assert found["level"][[199, 399, 599]] == pytest.approx([1, -2, 0.5], abs=1e-3)
    assert all(0 < each.metrics["settling_time"] < 9 for each in found.targets)


@pytest.mark.slow
def test_the_errors_of_a_moving_target_are_relative_to_it():
    targets = [{"rate": "[0, 0, 0.1] rad/s"}]
    law = {"method": "time_optimal", "sample_time": 0.1}
    found = run(SPHERE, law, duration=70, targets=targets, window=[20, 70]).runs[0]
    assert found["rate"][-1] == pytest.approx([0, 0, 0.1], abs=1e-6)
    assert found.metrics["window_error"] < 1e-5
    assert found.metrics["window_rate_error"] < 1e-5


def test_a_failure_set_that_cannot_follow_is_a_result_with_its_reason():
    targets = [{"rate": "[0, 0.1, 0] deg/s"}]
    runs = run(RIGID, PD, duration=5, targets=targets, failure_counts=[2]).runs
    assert [each.failed_wheels for each in runs if each.reachable is not False] == [[1, 3]]
    assert "no axis" in runs[0].limitation


@pytest.mark.parametrize(
    ("plant", "scenario", "message"),
    [
        (
            RIGID,
            {"targets": [yawed(1, at=9), yawed(2, at=4)]},
            r"targets\[2\].at.*in order of time",
        ),
        (RIGID, {"targets": [yawed(1), yawed(2)]}, r"targets\[2\].at.*needs its time"),
        (RIGID, {"targets": [yawed(1), yawed(2, at=60)]}, r"targets\[2\].at.*from 0 to 50 s"),
        (RIGID, {"targets": [yawed(1), yawed(2, at=0.5)]}, r"targets\[1\].*less than a sample"),
        (RIGID, {"targets": [yawed(1)], "target": yawed(2)}, "target"),
        (RIGID, {"targets": []}, "targets"),
        (RIGID, {"targets": [{"rate": [0, 0, 1]}]}, r"rate.*unit"),
        (LAG, {"targets": [{"rate": "[0, 0, 1] deg/s"}]}, "rate"),
        (
            # About z, four wheels hold 4 * 5 * sin(45 deg) N m s, which is 0.737 deg/s.
            RIGID | {"wheels": WHEELS | {"max_momentum": 5}},
            {"targets": [yawed(1), {"at": 9, "rate": "[0, 0, 1] deg/s"}]},
            r"targets\[2\].rate.*19.2 N m s.*At 73 % of this speed, 0.73\d deg/s",
        ),
        (
            RIGID | {"max_rate": "0.5 deg/s"},
            {"targets": [{"rate": "[0, 1, 0] deg/s"}]},
            "max_rate about y. At (49|50) %",
        ),
    ],
)
def test_a_bad_timeline_is_refused_with_its_entry_and_its_cause(plant, scenario, message):
    law = {"method": "lqr", "sample_time": 1}
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(plant, {"c": law}, {"s": {"duration": 50, **scenario}})
