import json

import numpy as np
import pytest

import ctrldesign
from tests.support.vehicles import FROM_START, RIGID, run

BODY = {"kind": "spacecraft", "inertia": [10, 10, 10], "torquers": {"max_torque": 1}}
RUNAWAY = {"kind": "linear", "A": [[1.0]], "B": [1], "limits": {"u1": [-1, 1]}}


def test_the_metrics_of_a_second_order_step_are_its_closed_forms():
    law = {"method": "pd", "sample_time": 0.002, "bandwidth": "1 rad/s", "damping": 0.5}
    scenario = {
        "target": {"attitude": {"yaw": "1 deg"}},
        "settle_within": "0.02 deg",
        "window": [3, 4],
    }
    metrics = run(BODY, law, duration=15, **scenario).runs[0].metrics
    overshoot = np.radians(1) * np.exp(-np.pi / np.sqrt(3))
    assert [metrics["overshoot"], metrics["window_error"]] == pytest.approx(
        [overshoot] * 2, rel=5e-3
    )
    assert metrics["settling_time"] == pytest.approx(8.08, abs=0.02)
    assert metrics["peak_torque"] == pytest.approx(10 * np.radians(1), rel=1e-4)
    peak_rate = np.radians(1) * np.exp(-np.pi / 3 / np.sqrt(3))
    assert metrics["peak_rate"] == pytest.approx(peak_rate, rel=2e-3)
    assert metrics["control_effort"] == pytest.approx(
        20 * peak_rate / (1 - overshoot / np.radians(1)), rel=5e-3
    )


def test_a_run_that_never_settles_fails_and_is_null_in_the_results(tmp_path):
    requirements = [
        {"metric": "settling_time", "max": "1e6 s"},
        {"metric": "peak_torque", "max": "600 mN m"},
    ]
    law = {"method": "pd", "sample_time": 1}
    results = run(RIGID, law, requirements, duration=100, initial=FROM_START, failed_wheels=[1, 2])
    results.write(tmp_path, report=False)
    written = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert written["passed"] is results.passed is False
    assert [(each["passed"], each["worst"]) for each in written["requirements"]] == [
        (False, None),
        (True, 0.6),
    ]
    assert written["runs"][0]["metrics"]["settling_time"] is None
    history = np.loadtxt(tmp_path / written["runs"][0]["file"], delimiter=",", skiprows=1)
    assert history[-1, :2] == pytest.approx([100, written["runs"][0]["metrics"]["final_error"]])


def test_a_run_that_diverges_is_stopped_and_fails_while_the_others_go_on(tmp_path):
    scenarios = {
        name: {"duration": 60, "initial": {"state": {"x1": x}}}
        for name, x in [("near", 0.5), ("far", 2)]
    }
    requirement = {"metric": "peak_u1", "max": 1}
    results = ctrldesign.Problem(
        RUNAWAY, {"nmpc": ctrldesign.Nmpc(sample_time=0.1)}, scenarios, [requirement]
    ).run()
    near, far = results.runs
    assert (near.diverged, far.diverged) == (False, True)
    assert far.times[-1] < 30
    assert (results.requirements[0].failed, results.requirements[0].worst_case) == (1, "nmpc: far")
    results.write(tmp_path)
    assert (tmp_path / "report.pdf").stat().st_size > 0


def test_a_fast_plant_is_integrated_more_finely_until_it_is_right():
    plant = {"kind": "equations", "states": ["x", "v", "z"], "inputs": ["u"]}
    plant["derivatives"] = {"x": "v", "v": "-400 * x", "z": "u"}
    flown = run(
        plant, {"method": "nmpc", "sample_time": 0.5}, duration=5, initial={"state": {"x": 1}}
    ).runs[0]
    assert flown["x"] == pytest.approx(np.cos(20 * flown.times), abs=1e-5)


def test_only_one_controller_leaves_out_the_requirements_on_the_others():
    methods = {name: ctrldesign.Pd(sample_time=1) for name in ("a", "b")}
    requirements = [
        {"metric": "final_error", "max": "1 deg", "controllers": [name]} for name in methods
    ]
    results = ctrldesign.Problem(RIGID, methods, {"rest": {"duration": 2}}, requirements).run(
        only="b"
    )
    assert [verdict.controllers for verdict in results.requirements] == [["b"]]
    assert list(results.designs) == [results.runs[0].controller] == ["b"]


def test_the_default_band_is_a_share_of_the_first_error_however_wild_the_run():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1]}
    flown = run(
        plant, {"method": "nmpc", "sample_time": 0.01}, duration=1, target={"state": {"x1": 1}}
    ).runs[0]
    assert flown.metrics["peak_error"] > 5
    assert flown.settle_within == pytest.approx(0.02)


def test_a_state_that_no_input_steers_is_not_called_reachable():
    plant = {"kind": "linear", "A": -np.eye(2), "B": [1, 1], "limits": {"u1": [-1, 1]}}
    flown = run(
        plant,
        {"method": "nmpc", "sample_time": 0.1},
        duration=1,
        initial={"state": {"x1": 1, "x2": -1}},
    ).runs[0]
    assert (flown.reachable, flown.metrics["minimum_time"]) == (None, None)
    assert "not controllable" in flown.limitation


def test_a_unicycle_cannot_beat_its_distance_over_its_speed():
    plant = {
        "kind": "equations",
        "states": ["x", "y", "a"],
        "inputs": ["v", "w"],
        "limits": {"v": [-1, 1], "w": [-1, 1]},
    }
    plant["derivatives"] = {"x": "v * cos(a)", "y": "v * sin(a)", "a": "w"}
    flown = run(
        plant,
        {"method": "nmpc", "sample_time": 0.1},
        duration=0.1,
        initial={"state": {"x": 1, "y": 5}},
    ).runs[0]
    assert np.hypot(1, 5) < flown.metrics["minimum_time"] < np.hypot(1, 5) + np.pi


def test_a_stiff_plant_is_flown_and_not_called_diverged():
    plant = {"kind": "equations", "states": ["x", "i"], "inputs": ["v"], "limits": {"v": [-3, 3]}}
    plant["derivatives"] = {"x": "i - x", "i": "(v - i) / 1e-5"}
    flown = run(
        plant, {"method": "nmpc", "sample_time": 0.05}, duration=5, target={"state": {"x": 1}}
    ).runs[0]
    assert flown.metrics["final_error"] < 1e-4


def test_a_target_that_the_gravity_gradient_overpowers_is_not_reachable():
    plant = BODY | {
        "inertia": [1100, 1200, 400],
        "torquers": {"max_torque": 1e-4},
        "orbit": {"altitude": "400 km"},
    }
    leaning = {"attitude": {"pitch": "45 deg"}}
    flown = run(
        plant, {"method": "pd", "sample_time": 10}, duration=10, initial=leaning, target=leaning
    ).runs[0]
    assert flown.reachable is False
    assert f"{1.5 * 398600.4418 / 6778.137**3 * 700:.3g} N m" in flown.limitation


def test_an_oscillator_overshoots_by_its_whole_amplitude_and_never_settles():
    plant = {
        "kind": "linear",
        "A": [[0, 1], [-25, 0]],
        "B": [0, 1],
        "limits": {"u1": [-1e-9, 1e-9]},
    }
    law = {"method": "lqr", "sample_time": np.pi / 100}
    metrics = run(plant, law, duration=2, initial={"state": {"x1": 1}}).runs[0].metrics
    assert (metrics["overshoot"], metrics["settling_time"]) == (pytest.approx(1), None)


def test_tumbling_through_the_target_as_the_run_ends_is_not_settling():
    initial = {"attitude": {"yaw": "-100 deg"}, "rate": "[0, 0, 1] deg/s"}
    law = {"method": "pd", "sample_time": 1}
    metrics = (
        run(RIGID, law, duration=100, initial=initial, failed_wheels=[1, 2, 3, 4]).runs[0].metrics
    )
    assert metrics["final_error"] < 1e-6
    assert metrics["settling_time"] is metrics["excess_error"] is None
