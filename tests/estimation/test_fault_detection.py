import numpy as np
import pytest

import ctrldesign
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Situation
from tests.support.outside import Vehicle
from tests.support.vehicles import (
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    REALISTIC,
    RIGID,
    START,
    designed,
    health,
    run,
)

slow = pytest.mark.slow
WATCHFUL = {"method": "pd", "sample_time": 1, "fault_detection": True}
UNANNOUNCED = [((2,), 15), ((3, 4), 0)]
UNANNOUNCED += [pytest.param(failed, 0, marks=slow) for failed in MINIMUM_TIMES if failed]
UNANNOUNCED += [
    pytest.param((wheel,), at, marks=slow) for wheel in range(1, 5) for at in (8, 15, 35)
]


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize(("failed", "at"), UNANNOUNCED)
def test_unannounced_deaths_cost_at_most_1_6_times_the_known_minimum(failed, at):
    controller = designed(RIGID, fault_detection=True)
    flight = Vehicle(INERTIA).fly(
        controller,
        START,
        1.8 * MINIMUM_TIMES[failed],
        health=lambda t: health(failed * int(t >= at)),
        announce=False,
    )
    assert flight.settling_time() <= 1.6 * MINIMUM_TIMES[failed]
    assert list(controller.health_estimate) == list(health(failed))


@slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("wheel", [1, 2, 3, 4])
def test_a_death_at_top_speed_costs_little_more_than_physics_demands(wheel):
    """Here even full torque from the first sample that shows it can need over 1.6 times the minimum."""
    controller = designed(RIGID, fault_detection=True)
    flight = Vehicle(INERTIA).fly(
        controller, START, 130, health=lambda t: health([wheel] * int(t >= 22)), announce=False
    )
    at_fault = Situation(flight.measurements[23], np.array([0, 0, 0, 1.0]), health([wheel]))
    least = 23 + performance_bound(ctrldesign.Problem(RIGID).plant, at_fault).minimum_time
    assert flight.settling_time() <= 1.05 * least


@slow
@pytest.mark.parametrize("plant", [RIGID, REALISTIC])
@pytest.mark.parametrize(
    ("fault", "strength", "bias"),
    [
        ({"kind": "dead"}, 0, 0),
        ({"kind": "seizing"}, 0, 0),
        ({"kind": "weakened", "strength": 0.4}, 0.4, 0),
        ({"kind": "biased", "torque": 0.15}, 1, 0.15),
        ({"kind": "biased", "torque": -0.25}, 1, -0.25),
    ],
)
def test_each_kind_of_fault_is_found_on_its_own_wheel(plant, fault, strength, bias):
    flown = run(
        plant, WATCHFUL, duration=300, initial=FROM_START, faults=[{"wheel": 4, "at": 4, **fault}]
    ).runs[0]
    blur = (
        0.2 if bias else 0.12
    )  # under a slowly changing command, a bias looks partly like weakness
    assert flown["health_estimate"][-1] == pytest.approx([1, 1, 1, strength], abs=blur)
    assert flown["wheel_bias_estimate"][-1] == pytest.approx([0, 0, 0, bias], abs=0.03)
    assert flown.metrics["detection_delay"] <= 30
    assert flown.metrics["false_alarms"] == flown.metrics["missed_faults"] == 0


def test_a_wheel_that_is_never_asked_for_torque_is_a_missed_fault():
    metrics = run(RIGID, WATCHFUL, duration=20, faults=[{"wheel": 1}]).runs[0].metrics
    assert (metrics["missed_faults"], metrics["detection_delay"]) == (1, None)


def test_a_wheel_that_dies_spinning_can_put_the_target_out_of_reach():
    faults = [{"wheel": 1, "at": 10}, {"wheel": 4, "at": 10}]
    flown = run(RIGID, WATCHFUL, duration=40, initial=FROM_START, faults=faults).runs[0]
    held = flown["wheel_momentum"][10:, [0, 3]]
    assert np.ptp(held, axis=0).max() == 0 < abs(held).min()
    assert flown.reachable is False
    assert "After the faults" in flown.limitation


@pytest.mark.parametrize(
    ("method", "runs"),
    [("pd", 20), pytest.param("pd", 200, marks=slow), pytest.param("nmpc", 40, marks=slow)],
)
def test_healthy_runs_with_noise_and_friction_raise_no_alarm(method, runs, compiler):
    dispersion = {
        "runs": runs,
        "inertia": "10 %",
        "alignment": "0.5 deg",
        "attitude": "10 deg",
        "wheel_momentum": 5,
    }
    results = run(
        REALISTIC,
        WATCHFUL | {"method": method},
        duration=300,
        initial=FROM_START,
        dispersion=dispersion,
    )
    assert [flown.metrics["false_alarms"] for flown in results.runs] == [0] * runs


def test_noise_and_friction_that_the_spec_never_mentions_raise_no_alarm():
    controller, random = designed(RIGID, "pd", fault_detection=True), np.random.default_rng(0)
    momenta = np.zeros(4)
    for t in range(6000):
        away = np.array([0.1, -0.1, 0.1, 1]) * [*np.sin(np.array([0.05, 0.08, 0.11]) * t), 1]
        y = np.concatenate(
            [away / np.linalg.norm(away), np.zeros(3), momenta + 0.02 * random.normal(size=4)]
        )
        momenta -= 0.97 * controller(t, y) + 0.02 * np.sign(momenta) + 2e-4 * momenta
        assert controller.health_estimate.min() == 1


@slow
def test_two_wheels_reach_the_target_in_every_run_with_ten_per_cent_inertia_error(compiler):
    results = run(
        RIGID,
        ctrldesign.Nmpc(sample_time=1),
        [{"metric": "settling_time", "max": "300 s"}],
        duration=400,
        initial=FROM_START,
        failed_wheels=[3, 4],
        dispersion={"runs": 50, "seed": 1, "inertia": "10 %"},
    )
    assert results.passed, results
