"""Targets that move, flown in a simulator that is written apart."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.exported import built, replaying
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import INERTIA, RIGID, START, WHEELS, designed, health, intelsat, run

RATE = np.radians([0.1, -0.25, 0.15])
SPHERE = {"kind": "spacecraft", "inertia": [1, 1, 1], "torquers": {"max_torque": 0.1}}


def steady(t, rate=RATE, first=(0, 0, 0, 1)):
    return (Rotation.from_quat(first) * Rotation.from_rotvec(t * rate)).as_quat(canonical=True)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("method", ["nmpc", "time_optimal", "noc", "lqr", "pd"])
@pytest.mark.parametrize(("failed", "momenta"), [((), 0.0), ((2,), [3, 0, -2, 4])])
def test_a_steady_turn_is_followed_to_a_thousandth_of_a_degree(method, failed, momenta):
    controller = designed(RIGID, method)
    flight = Vehicle(INERTIA).fly(
        controller, START, 900, steady, health(failed), momenta=momenta, target_rate=RATE
    )
    assert flight.errors(steady)[-200:].max() < 1e-3
    assert len(controller._references.plans) <= 2
    assert controller.fallbacks == 0


def test_the_planner_meets_a_steady_turn_in_the_time_of_a_double_integrator():
    # Seen from the target, the vehicle starts 1 rad behind and falls back at 0.2 rad/s.
    least = (0.2 + 2 * np.sqrt(0.2**2 / 2 + 0.1 * 1)) / 0.1
    guidance = {"kind": "minimum_time", "torque_share": 1, "recovery_share": 1}
    law = designed(SPHERE, "time_optimal", 0.02, guidance=guidance)
    rows = law.plan(np.eye(7)[3], attitude(yaw=np.degrees(1)), [0, 0, 1], [0, 0, 0.2])
    assert abs(rows[:, 7:10]).any(axis=1).sum() * 0.02 == pytest.approx(least, rel=0.01)


def test_the_minimum_time_to_a_steady_turn_is_that_of_a_double_integrator():
    plant = SPHERE | {"torquers": {"max_torque": [1e-4, 1e-4, 0.1]}}
    targets = [{"attitude": {"yaw": "1 rad"}, "rate": "[0, 0, 0.2] rad/s"}]
    found = run(plant, {"method": "pd", "sample_time": 0.1}, duration=2, targets=targets).runs[0]
    assert found.metrics["minimum_time"] == pytest.approx(2 + 20 * np.sqrt(0.12), rel=2e-3)


@pytest.mark.parametrize("method", ["nmpc", "time_optimal", "pd"])
def test_a_target_that_speeds_up_as_announced_needs_no_new_plan(method):
    axis = np.array([0.6, 0, 0.8])

    def target(t):
        return Rotation.from_rotvec(axis * 0.1 * (1 - np.cos(t / 40))).as_quat()

    controller = designed(RIGID, method)
    flight = Vehicle(INERTIA).fly(
        controller, attitude(yaw=3), 200, target, target_rate=lambda t: axis * np.sin(t / 40) / 400
    )
    assert len(controller._references.plans) <= 1
    assert flight.errors(target)[-60:].max() < 0.03  # of the 1 deg that feedback alone leaves


def test_a_target_that_jumps_while_it_moves_is_planned_for_once_more():
    def target(t):
        return steady(t, first=attitude(roll=10 * (t >= 50)))

    controller = designed(RIGID, "time_optimal")
    flight = Vehicle(INERTIA).fly(controller, target(0), 120, target, target_rate=RATE)
    assert len(controller._references.plans) == 2
    assert flight.errors(target)[-1] < 1e-3


def test_the_sign_of_a_moving_quaternion_changes_no_command():
    controller, vehicle = designed(RIGID), Vehicle(INERTIA)
    plain = vehicle.fly(controller, START, 20, steady, target_rate=RATE)
    flipped = vehicle.fly(controller, START, 20, lambda t: (-1) ** t * steady(t), target_rate=RATE)
    np.testing.assert_allclose(flipped.commands, plain.commands, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize(
    "change",
    [
        {"orbit": {"altitude": "500 km"}},
        {"wheels": WHEELS | {"lag": "1.5 s"}},
        {"sensors": {"delay": "2 s"}},
    ],
)
@pytest.mark.parametrize("method", ["nmpc", "pd"])
def test_an_orbit_a_lag_and_a_delay_are_allowed_for(change, method):
    targets = [{"attitude": {"yaw": "5 deg"}, "rate": "[0.1, -0.25, 0.15] deg/s"}]
    law = {"method": method, "sample_time": 1}
    found = run(RIGID | change, law, duration=700, targets=targets).runs[0]
    assert np.degrees(found.metrics["final_error"]) < 2e-3


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_flexible_vehicle_meets_a_moving_target_with_its_modes_at_rest():
    plant, vehicle = intelsat()
    controller = designed(plant, "time_optimal", 0.05)
    flight = vehicle.fly(controller, START, 60, steady, target_rate=RATE)
    assert len(controller._references.plans) == 1
    assert flight.errors(steady)[-400:].max() < 5e-3


@pytest.mark.parametrize(
    "law",
    [
        {"method": "time_optimal", "guidance": {"kind": "minimum_time", "on_board": False}},
        {"method": "time_optimal", "guidance": {"kind": "minimum_time", "samples_to_plan": 8}},
        {"method": "pd", "guidance": "smooth"},
    ],
)
def test_every_guidance_ends_on_the_moving_target(law):
    controller = designed(RIGID, **law)
    flight = Vehicle(INERTIA).fly(controller, attitude(yaw=8), 300, steady, target_rate=RATE)
    assert len(controller._references.plans) <= 2
    assert flight.errors(steady)[-1] < 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_the_c_follows_a_moving_target_as_the_callable_does(tmp_path):
    targets = [{"rate": "[0.1, -0.25, 0.15] deg/s"}, {"at": 30, "attitude": {"yaw": "5 deg"}}]
    spec = {
        "plant": RIGID | {"inertia": INERTIA.tolist()},
        "controllers": {"c": {"method": "time_optimal", "sample_time": 1}},
        "scenarios": {"scan": {"duration": 60, "targets": targets}},
    }
    controller, given = built(tmp_path, spec), (START, 120, steady)
    expected = Vehicle(INERTIA).fly(controller, *given, target_rate=RATE)
    with replaying(tmp_path, 1.0) as exported:
        flight = Vehicle(INERTIA).fly(exported, *given, target_rate=RATE)
    np.testing.assert_allclose(flight.commands, expected.commands, atol=1e-5)
    assert flight.errors(steady)[-1] < 1e-3


@pytest.mark.parametrize("rate", [[np.nan, 0, 0], [0, 0], [5, 0, 0]])
def test_a_rate_that_is_no_rate_is_refused(rate):
    with pytest.raises(ctrldesign.SpecError, match="target_rate"):
        designed(RIGID, "pd")(0, np.r_[START, np.zeros(7)], target_rate=rate)


def test_only_a_spacecraft_takes_a_target_rate():
    controller = designed({"kind": "linear", "A": [[0]], "B": [1]}, "lqr")
    with pytest.raises(ctrldesign.SpecError, match="only a spacecraft"):
        controller(0, [0], target_rate=[1])
