"""The on-board planner, against closed forms, IPOPT and a simulator that is written apart."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.reachability import reach
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import (
    CLOSEST,
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    RIGID,
    START,
    WHEELS,
    designed,
    health,
    run,
)

IDENTITY = np.eye(4)[3]
AT_START = np.r_[START, np.zeros(7)]


def guided(**keys):
    return {"guidance": {"kind": "minimum_time", **keys}}


def last_error(rows, target=IDENTITY):
    return np.degrees(
        (Rotation.from_quat(target).inv() * Rotation.from_quat(rows[-1, :4])).magnitude()
    )


def test_one_axis_takes_the_bang_bang_time_and_with_a_rate_limit_coasts():
    plant = {"kind": "spacecraft", "inertia": [1, 1, 1], "torquers": {"max_torque": 0.1}}
    for limit, least in [(None, 2 * np.sqrt(1 / 0.1)), ("0.1 rad/s", 0.97 + 1 / 0.097)]:
        law = designed(plant | {"max_rate": limit}, "time_optimal", 0.02, **guided(torque_share=1))
        rows = law.plan(np.eye(7)[3], attitude(yaw=np.degrees(1)), [0, 0, 1])
        assert abs(rows[:, 7:10]).any(axis=1).sum() * 0.02 == pytest.approx(least, rel=0.01)


@pytest.mark.usefixtures("quick_compiler")
def test_every_failure_set_is_planned_within_a_hundredth_of_its_minimum_time_or_to_its_closest():
    controller = designed(RIGID, "time_optimal", 0.25, **guided(torque_share=1))
    for failed, least in MINIMUM_TIMES.items():
        rows = controller.plan(AT_START, health=health(failed))
        assert abs(rows[:, 11:15]).any(axis=1).sum() / 4 == pytest.approx(least, rel=0.01)
        assert not rows[:, 11:15][:, health(failed) == 0].any()
    for failed, closest in CLOSEST.items():
        rows = controller.plan(AT_START, health=health(failed))
        assert last_error(rows) == pytest.approx(closest, abs=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("seed", range(6))
def test_with_momentum_that_two_wheels_cannot_hold_it_rests_where_slsqp_says(seed):
    random, working = np.random.default_rng(seed), health([3, 4])
    controller = designed(RIGID, "time_optimal")
    state = np.r_[START, np.zeros(3), random.normal(size=4) * [4, 4, 1, 1]]
    found = reach(controller._control_step.plant, Situation(state, IDENTITY, working))
    assert last_error(controller.plan(state, health=working), found.goal) < 1e-3
    flight = Vehicle(INERTIA).fly(controller, START, 400, health=working, momenta=state[7:])
    assert flight.errors(found.goal)[-1] < 0.01


def test_a_vehicle_that_cannot_rest_anywhere_gets_the_physical_reason_and_a_bounded_command():
    controller = designed(RIGID | {"wheels": WHEELS | {"max_momentum": 1}})
    spinning = np.r_[START, 0.02, 0, 0, np.zeros(4)]
    with pytest.raises(ctrldesign.DesignError, match="cannot rest at any attitude"):
        controller.plan(spinning)
    assert abs(controller(0, spinning)).max() <= 0.6
    assert controller.fallbacks == 1


def test_a_planner_that_runs_out_of_its_budget_says_so_and_regulates():
    controller = designed(RIGID, "time_optimal")
    controller._references._planner.budget = 1e6
    flight = Vehicle(INERTIA).fly(controller, attitude(yaw=2), 60)
    assert "budget" in controller._references.plans[0].failure
    assert controller.fallbacks == 1
    assert abs(flight.commands).max() <= 0.6
    assert flight.errors()[-1] < 0.1


def test_a_plan_does_not_depend_on_what_the_scratch_space_held():
    flights = []
    for filling in (0.0, np.nan):
        controller = designed(RIGID, "time_optimal")
        planner = controller._references._planner
        planner.machine.space[planner.parts.scratch :] = filling
        flights.append(Vehicle(INERTIA).fly(controller, START, 5).commands)
    np.testing.assert_array_equal(*flights)


@pytest.mark.usefixtures("quick_compiler")
def test_with_its_work_spread_it_brakes_meanwhile_and_the_simulation_does_the_same():
    law = {"method": "time_optimal", "sample_time": 1, **guided(samples_to_plan=10)}
    rate = np.radians([0.05, -0.05, 0.08])
    controller = designed(RIGID, **law)
    outside = Vehicle(INERTIA).fly(controller, START, 90, rate=rate)
    speeds = np.linalg.norm(outside.measurements[:, 4:7], axis=1)
    assert (np.diff(speeds[:11]) < 0).all()
    assert speeds[10] < speeds[0] / 10 < speeds[12]
    assert 10 + 40 < outside.settling_time() < 10 + 50
    initial = FROM_START | {"rate": "[0.05, -0.05, 0.08] deg/s"}
    inside = run(RIGID, law, duration=90, initial=initial).runs[0]
    np.testing.assert_allclose(inside["torque"], outside.commands, atol=1e-4)


@pytest.mark.usefixtures("quick_compiler")
def test_no_sample_does_much_more_than_its_share_of_the_work():
    controller = designed(RIGID, "time_optimal", **guided(samples_to_plan=40))
    planner, spent = controller._references._planner, [0.0]
    for t in range(40):
        controller(t, AT_START)
        spent.append(planner.machine[planner.parts.program.work][0])
    assert controller._references.plans[0].failure is None
    assert np.diff(spent).max() < min(1.05 * planner.quota, spent[-1] / 5)


@pytest.mark.parametrize(
    "plant", [RIGID, {"kind": "linear", "A": [[0]], "B": [1], "limits": {"u1": [-1, 1]}}]
)
def test_work_that_is_not_done_on_board_cannot_be_spread(plant):
    with pytest.raises(ctrldesign.SpecError, match=r"samples_to_plan.*on board"):
        designed(plant, "time_optimal", **guided(samples_to_plan=5, on_board=plant is not RIGID))


def test_runs_on_plans_from_the_ground_are_marked():
    law = {"method": "pd", "sample_time": 1}
    for guidance, marked in [("smooth", True), ("minimum_time", False), ("none", False)]:
        results = run(RIGID, law | {"guidance": guidance}, duration=3)
        assert any("plan from the ground" in each for each in results.warnings) == marked


def test_at_speed_ipopt_and_the_planner_agree():
    controller = designed(RIGID, "time_optimal", 0.25, **guided(torque_share=1, recovery_share=1))
    momenta = np.array([-12.0, 0, 6, -9])
    rate = -np.linalg.solve(INERTIA, momenta @ Vehicle(INERTIA).axes)
    situation = Situation(np.r_[START, rate, momenta], IDENTITY, health([2]))
    least = performance_bound(controller._control_step.plant, situation).minimum_time
    rows = controller.plan(situation.state, health=situation.health)
    assert abs(rows[:, 11:15]).any(axis=1).sum() / 4 == pytest.approx(least, rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("failed", MINIMUM_TIMES, ids=str)
def test_with_each_moment_a_tenth_wrong_it_settles_within_1_12_of_the_true_floor(failed):
    controller, random = designed(RIGID), np.random.default_rng(failed)
    plant = controller._control_step.plant
    for start in (START, Rotation.random(rng=random).as_quat()):
        inertia = INERTIA * (1 + 0.1 * random.choice([-1, 1], 3))
        true = plant.with_vehicle(replace(plant.vehicle, inertia=inertia))
        situation = Situation(np.r_[start, np.zeros(7)], IDENTITY, health(failed))
        least = performance_bound(true, situation).minimum_time
        flight = Vehicle(inertia).fly(controller, start, 2 * least, health=health(failed))
        assert flight.settling_time() <= 1.12 * least


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_noisy_tachometers_do_not_make_two_wheels_miss():
    plant = RIGID | {
        "sensors": {"tachometer": {"noise": 0.01}, "gyro": {"noise": "0.01 deg/h^0.5"}}
    }
    law = {"method": "nmpc", "sample_time": 1}
    for each in run(plant, law, duration=260, initial=FROM_START, failure_counts=[2]).runs:
        assert each.metrics["settling_time"] <= 1.06 * MINIMUM_TIMES[tuple(each.failed_wheels)]


@pytest.mark.slow
def test_no_run_beats_the_minimum_time_of_a_tumble_that_goes_on_round():
    law, tumbling = {"method": "time_optimal", "sample_time": 1}, {"rate": "[2, -3, 5] deg/s"}
    metrics = run(RIGID, law, duration=130, initial=tumbling).runs[0].metrics
    assert metrics["settling_time"] == pytest.approx(metrics["minimum_time"], rel=0.04)


@pytest.mark.usefixtures("quick_compiler")
def test_one_wheel_uses_stored_momentum_to_reach_the_closest_place_of_rest():
    controller, working, momenta = designed(RIGID, "time_optimal"), health([2, 3, 4]), [8, 3, 0, 0]
    situation = Situation(np.r_[START, np.zeros(3), momenta], IDENTITY, working)
    goal = reach(controller._control_step.plant, situation).goal
    flight = Vehicle(INERTIA).fly(controller, START, 300, health=working, momenta=momenta)
    assert flight.errors(goal)[-1] < 0.05
