"""A metric takes in all that the spec states, and nothing that should not matter."""

from types import SimpleNamespace

import numpy as np
import pytest

import ctrldesign
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.faults import Fault
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.verification.metrics.detection import detection
from ctrldesign.verification.metrics.pointing import Index, Tally, pooled_quantile
from tests.support.vehicles import RIGID, run

PD = {"method": "pd", "sample_time": 1}
BODY = {"kind": "spacecraft", "inertia": [10, 10, 10], "torquers": {"max_torque": 1}}
TURN = {"attitude": {"yaw": "0.1 rad"}}  # which BODY makes in 2 s
RAMP = {"kind": "linear", "A": [[0]], "B": [1], "E": [1], "limits": {"u1": [-1e-12, 1e-12]}}


def lqr(sample_time, states, inputs):
    weights = {"state": states, "input": dict.fromkeys(inputs, 1)}
    return {"method": "lqr", "sample_time": sample_time, "weights": weights}


def test_a_limit_is_broken_alike_in_kelvin_and_in_celsius():
    def violations(zero):
        plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1]}
        plant["limits"] = {"x1": [-np.inf, zero + 0.01]}
        ends = {"initial": {"state": {"x1": zero - 0.8}}, "target": {"state": {"x1": zero}}}
        flown = run(plant, lqr(0.05, {"x1": 1, "x2": 0}, ["u1"]), duration=20, **ends).runs[0]
        assert flown.metrics["overshoot"] == pytest.approx(0.8 * np.exp(-np.pi), rel=0.01)
        return flown.metrics["limit_violations"]

    assert violations(300) == violations(0) > 0


def test_a_step_of_nanometres_settles_when_a_step_of_metres_does():
    plant, law = {"kind": "linear", "A": [[0]], "B": [1]}, lqr(0.01, {"x1": 1}, ["u1"])
    for step in (1, 1e-9):
        flown = run(plant, law, duration=10, target={"state": {"x1": step}}).runs[0]
        assert flown.metrics["settling_time"] == pytest.approx(np.log(50), abs=0.02)


def test_two_uncoupled_copies_have_the_errors_of_one():
    def figures(count):
        names = [f"x{number + 1}" for number in range(2 * count)]
        plant = {"kind": "linear", "A": np.kron(np.eye(count), [[0, 1], [0, 0]])}
        plant["B"] = np.kron(np.eye(count), [[0], [1]])
        weights = dict.fromkeys(names, 0) | dict.fromkeys(names[::2], 1)
        law = lqr(0.05, weights, ["u1", "u2"][:count])
        limits = [{"metric": "overshoot", "max": "5 %"}]
        limits += [{"metric": each, "max": 1} for each in ("jitter", "ape", "settling_time")]
        limits += [{"metric": "rpe", "max": 1, "window": 1}]
        start = {"state": dict.fromkeys(names[::2], 1)}
        results = run(plant, law, limits, duration=20, initial=start, window=[0, 5])
        return [verdict.worst for verdict in results.requirements]

    one = figures(1)
    assert one[0] == pytest.approx(np.exp(-np.pi), rel=0.01)
    assert figures(2) == pytest.approx(one)


def test_an_axis_that_does_not_overshoot_hides_none_of_anothers():
    plant = {
        "kind": "linear",
        "A": [[0, 1, 0], [0, 0, 0], [0, 0, 0]],
        "B": [[0, 0], [1, 0], [0, 1]],
    }
    law = lqr(0.05, {"x1": 1, "x2": 0, "x3": 1}, ["u1", "u2"])
    flown = run(plant, law, duration=20, initial={"state": {"x1": 1, "x3": 1}}).runs[0]
    assert flown.metrics["overshoot"] == pytest.approx(np.exp(-np.pi), rel=0.01)


def test_in_a_mixed_reading_a_run_with_finer_steps_weighs_no_more():
    def summary(error, steps):
        tally = Tally(Index("ape", (0,), (0, 1), 0, 0, 0.6, 1.0))
        tally.add(np.linspace(0, 1, steps + 1), np.full((steps + 1, 1), error))
        return tally.summary()

    runs = [summary(0.5, 100), summary(0.5, 100), summary(2.0, 1000)]
    assert pooled_quantile(runs, 0.6) == pytest.approx(0.5, rel=0.005)


@pytest.mark.parametrize("duration", [2.801, 2.93, 3, 3.2])
def test_a_ramp_ends_at_the_scenarios_duration_and_not_at_the_next_sample(duration):
    limits = [{"metric": "ape", "max": 9}, {"metric": "mpe", "max": 9, "window": 1}]
    law, window = {"method": "lqr", "sample_time": 0.4}, [0, duration]
    results = run(RAMP, law, limits, duration=duration, disturbance=[1], window=window)
    (flown,) = results.runs
    ends = [flown.metrics[each] for each in ("final_error", "peak_x1", "window_error")]
    assert [*ends, flown.times[-1]] == pytest.approx([duration] * 4)
    assert [each.worst for each in results.requirements] == pytest.approx(
        [duration, duration - 0.5]
    )


@pytest.mark.parametrize(("duration", "steps"), [(2.9, 14), (3.1, 15)])
def test_a_discrete_plant_ends_at_the_last_of_its_own_instants(duration, steps):
    plant = {"kind": "linear", "A": [[0.9]], "B": [1], "sample_time": 0.2, "limits": RAMP["limits"]}
    law = {"method": "lqr", "sample_time": 0.4}
    growing = plant | {"A": [[1]], "E": [1]}
    flown = run(plant, law, duration=duration, initial={"state": {"x1": 1}}).runs[0]
    assert flown.metrics["final_error"] == pytest.approx(0.9**steps)
    ape = run(growing, law, [{"metric": "ape", "max": 99}], duration=duration, disturbance=[1])
    assert ape.requirements[0].worst == pytest.approx(steps)


def test_an_inertia_that_the_true_plant_sets_is_not_drawn_again():
    plant = BODY | {"uncertainty": {"inertia": "20 %"}}
    results = run(
        plant,
        PD | {"bandwidth": "2 rad/s", "guidance": "none"},
        duration=1,
        target={"attitude": {"yaw": "90 deg"}},
        true_plant={"inertia_scale": 0.8},
        dispersion={"runs": 4, "attitude": "0.01 deg"},
    )
    assert [each.metrics["peak_rate"] for each in results.runs] == pytest.approx([1 / 8] * 4)


def least_time(plant, limit="9 s", **scenario):
    requirement = {"metric": "minimum_time", "max": limit}
    return run(plant, PD, [requirement], duration=3, **({"target": TURN} | scenario))


@pytest.mark.parametrize(
    ("plant", "scenario", "cause"),
    [
        (BODY | {"torquers": {"max_torque": 1, "lag": "1 s"}}, {}, "lag"),
        (BODY, {"disturbance": [0, 0, 0.5]}, "disturbance"),
        (BODY, {"disturbance": [0, 0, 2]}, "disturbance"),
    ],
)
def test_a_minimum_time_that_would_leave_something_out_has_no_value(plant, scenario, cause):
    (verdict,) = least_time(plant, **scenario).requirements
    assert not verdict.passed
    assert cause in verdict.unjudged[0].reason


def test_a_small_load_leaves_a_minimum_time_that_judges_no_limit_within_its_doubt():
    far, near = (least_time(BODY, each, disturbance=[0, 0, 0.02]) for each in (2.1, 2.0001))
    assert far.requirements[0].worst == pytest.approx(2 / np.sqrt(1 - 0.02**2), rel=0.01)
    assert (far.passed, near.passed) == (True, False)
    assert "The minimum time may be off by 1 %" in " ".join(far.runs[0].notes)


def test_a_minimum_time_goes_as_the_inverse_root_of_a_drawn_gain():
    for flown in least_time(BODY, dispersion={"runs": 1, "gain": "30 %"}).runs:
        expected = 2 / np.sqrt(1 + flown.draws["gain_3"])
        assert flown.metrics["minimum_time"] == pytest.approx(expected, rel=0.005)


def test_holding_a_leaning_attitude_in_orbit_takes_torque_and_no_effort():
    plant = RIGID | {"inertia": [1100, 1200, 400], "orbit": {"altitude": "400 km"}}
    leaning = {"attitude": {"pitch": "30 deg"}}
    start = leaning | {"wheel_momentum": [1, 0, -1, 0]}
    metrics = run(plant, PD, duration=50, initial=start, target=leaning).runs[0].metrics
    assert metrics["peak_torque"] > 1e-3
    assert metrics["control_effort"] < 1e-3 * metrics["peak_torque"] * 50


WEAK, DEAD = {"at": 1, "kind": "weakened"}, {"at": 4, "kind": "dead"}
BIASED = {"at": 1, "kind": "biased", "torque": 0.1}


@pytest.mark.parametrize(
    ("faults", "health", "bias", "missed", "delay"),
    [
        ([WEAK, DEAD], [1, 1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5], 0, 1, None),
        ([WEAK, DEAD], [1, 1, 0.5, 0.5, 0.5, 0.5, 0.5, 0], 0, 0, 3),
        ([WEAK], [1, 1, 0.5, 0, 0, 0, 0, 0], 0, 1, None),
        ([BIASED], [1, 1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5], 0, 1, None),
        ([BIASED], 1, [0, 0, -0.1, -0.1, -0.1, -0.1, -0.1, -0.1], 1, None),
        ([BIASED, DEAD], [1, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0.1, 0.1, 0, 0, 0], 0, 2),
    ],
)
def test_a_fault_is_found_when_the_estimate_agrees_with_its_kind(
    faults, health, bias, missed, delay
):
    plant = ctrldesign.Problem(RIGID).plant
    schedule = FaultSchedule(plant, np.ones(4), [Fault(wheel=1, **each) for each in faults], 1.0)
    estimates = {"health_estimate": np.ones((8, 4)), "wheel_bias_estimate": np.zeros((8, 4))}
    estimates["health_estimate"][:, 0], estimates["wheel_bias_estimate"][:, 0] = health, bias
    traces = {name: Trace(Channel(name, "", "1234"), each) for name, each in estimates.items()}
    found = detection(SimpleNamespace(times=np.arange(8.0), fault_schedule=schedule), traces)
    assert found.missed == missed
    assert found.delay.never if delay is None else found.delay == delay
