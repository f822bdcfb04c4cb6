import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.slew import problem as slew
from ctrldesign.recent import Recent
from tests.support.fuzzing import seeds
from tests.support.outside import PYRAMID, Vehicle, attitude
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
    intelsat,
    run,
)

LEVEL = np.array([0.0, 0, 0, 1])


def bound_of(table, start=LEVEL, target=LEVEL, failed=(), momenta=0.0, timed=True):
    plant = ctrldesign.Problem(table).plant
    state = plant.rest_state.copy()
    state[:4], state[plant.wheels] = start, momenta
    return performance_bound(
        plant, Situation(state, target, health(failed, plant.actuator_count)), timed
    )


def torquers(inertia, limit, **more):
    return {"kind": "spacecraft", "hub_inertia": inertia, "torquers": {"max_torque": limit}, **more}


def test_the_symmetric_body_beats_the_eigenaxis_by_the_published_time():
    found = bound_of(torquers([1, 1, 1], 1), target=attitude(yaw=180))
    assert found.minimum_time == pytest.approx(3.243083, rel=2e-4)


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_unequal_moments_do_not_stick_at_a_local_optimum(seed, monkeypatch):
    random = np.random.default_rng(seed)
    spread = random.uniform(0.2, 1, 3)
    target = Rotation.from_rotvec(random.choice([np.pi, 2.0, 1.2]) * np.eye(3)[seed % 3]).as_quat()
    table = torquers(spread.sum() - spread, 1)
    found = bound_of(table, target=target).minimum_time
    monkeypatch.setattr(slew, "_STARTS", 60)
    monkeypatch.setattr(slew, "_recent", Recent(16))
    assert found <= 1.002 * bound_of(table, target=target).minimum_time


@pytest.mark.parametrize("failed", [(), (4,), (1, 4)])
def test_the_minimum_time_is_the_independent_planners(failed):
    assert bound_of(RIGID, START, failed=failed).minimum_time == pytest.approx(
        MINIMUM_TIMES[failed], rel=2e-3
    )


@pytest.mark.parametrize("limit", [{"max_rate": "[1e-4, 1e-4, 0.5] deg/s"}, {}])
def test_a_limited_turn_about_one_axis_takes_its_closed_form_time(limit):
    capacity = [1e-3, 1e-3, 1e3 if limit else 1000 * np.radians(0.5)]
    wheels = {"layout": "orthogonal", "max_torque": [1e-3, 1e-3, 2], "max_momentum": capacity}
    table = {"kind": "spacecraft", "inertia": [1000] * 3, "wheels": wheels, **limit}
    expected = 90 / 0.5 + np.radians(0.5) / 2e-3
    assert bound_of(table, target=attitude(yaw=90)).minimum_time == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_two_masses_as_a_hub_and_a_mode_take_the_published_times():
    mode = {"frequency": "1 rad/s", "coupling": [0, 0, 1]}
    table = torquers([1, 1, 1], [1e-4, 1e-4, 1], modes=[mode])
    robust = {
        "method": "time_optimal",
        "sample_time": 0.02,
        "guidance": {"kind": "minimum_time", "robust": True},
    }
    flown = run(table, robust, duration=1, target={"attitude": {"yaw": "1 rad"}}).runs[0]
    checks = {check.label: check.value for check in flown.plan.checks}
    assert flown.metrics["rigid_minimum_time"] == pytest.approx(np.sqrt(8), rel=1e-3)
    assert flown.metrics["minimum_time"] == pytest.approx(4.217867, rel=1e-3)
    assert checks["At full torque"] == pytest.approx(5.865958, rel=1e-3)
    assert checks["Price of robustness"] == pytest.approx(5.865958 - 4.217867, rel=5e-3)


def test_yaw_alone_takes_the_reference_times_with_and_without_its_modes():
    table = torquers([3026, 440, 3164], [1e-3, 1e-3, 50], modes=intelsat()[0]["modes"])
    found = bound_of(table, target=attitude(yaw=60))
    assert (found.rigid_minimum_time, found.minimum_time) == pytest.approx(
        (19.294, 19.672), rel=1e-3
    )


@pytest.mark.parametrize("failed", CLOSEST)
def test_one_wheel_gets_as_close_as_its_axis_allows(failed):
    found = bound_of(RIGID, START, failed=failed)
    assert not found.reachable
    assert found.minimum_time is None
    assert np.degrees(found.closest_error) == pytest.approx(CLOSEST[failed], abs=1e-3)


def test_momentum_outside_the_working_plane_moves_the_place_of_rest():
    momenta = np.array([6.0, 4, 0, 0])
    total, normal = Rotation.from_quat(START).apply(momenta @ PYRAMID), np.cross(*PYRAMID[:2])
    expected = np.arcsin(abs(total @ normal) / np.linalg.norm(total) / np.linalg.norm(normal))
    found = bound_of(RIGID, START, failed=(3, 4), momenta=momenta)
    assert not found.reachable
    assert found.closest_error == pytest.approx(expected, rel=1e-5)
    flight = Vehicle(INERTIA).fly(designed(RIGID), START, 300, health=[1, 1, 0, 0], momenta=momenta)
    assert flight.errors()[-30:] == pytest.approx(np.degrees(expected), abs=0.05)


def test_three_wheels_can_take_up_what_a_dead_one_holds_only_within_their_capacity():
    momenta, target = [9, -9, 9, -9], attitude(yaw=40)
    assert bound_of(
        RIGID | {"wheels": WHEELS | {"max_momentum": 10}},
        target=target,
        failed=(1,),
        momenta=momenta,
        timed=False,
    ).reachable
    full = bound_of(
        RIGID | {"wheels": WHEELS | {"max_momentum": 10}}, target=attitude(roll=90), momenta=9.5
    )
    assert not full.reachable
    assert "room" in full.reason


def test_a_plan_that_cannot_exist_is_a_failed_design_and_the_other_runs_go_on():
    plant = RIGID | {"wheels": WHEELS | {"max_momentum": 1}}
    methods = {"fast": ctrldesign.TimeOptimal(sample_time=1), "pd": ctrldesign.Pd(sample_time=1)}
    scenarios = {
        "spin": {"duration": 9, "initial": {"rate": "[0, 0, 3] deg/s"}},
        "calm": {"duration": 9},
    }
    results = ctrldesign.Problem(plant, methods, scenarios).run()
    assert len(results.runs) == 4
    assert not results.passed
    assert len(results.errors) == 1
    assert "cannot rest at any attitude" in results.errors[0]


def test_on_a_rigid_vehicle_time_optimal_at_full_torque_takes_the_rigid_optimum():
    guidance = {"kind": "minimum_time", "torque_share": 0.995}
    method = {"method": "time_optimal", "sample_time": 0.1, "guidance": guidance}
    metrics = (
        run(RIGID, method, duration=60, initial=FROM_START, settle_within="1e-4 deg")
        .runs[0]
        .metrics
    )
    assert metrics["settling_time"] == pytest.approx(MINIMUM_TIMES[()], rel=5e-3)
