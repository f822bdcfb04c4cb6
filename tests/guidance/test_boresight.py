"""Pointing one axis, with the roll about it left free."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.exported import built, replaying
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import designed, health, run

AXES = np.array([[0.574, y, z] for z in (0.66, -0.66) for y in (0.485, -0.485)])
AXES /= np.linalg.norm(AXES, axis=1)[:, None]
INERTIA, X, TWO = np.diag([500.0, 1200.0, 1200.0]), np.eye(3)[0], health([2, 4])
TELESCOPE = {
    "kind": "spacecraft",
    "inertia": [500, 1200, 1200],
    "boresight": [1, 0, 0],
    "wheels": {"axes": AXES.tolist(), "max_torque": 0.05, "max_momentum": 20},
}
LAWS = ["nmpc", "time_optimal", "noc", "pd", "lqr"]


def test_the_error_is_the_boresights_angle_whatever_the_roll():
    initial = {"attitude": {"roll": "70 deg", "yaw": "3 deg"}}
    found = run(TELESCOPE, {"method": "pd", "sample_time": 2}, duration=900, initial=initial).runs[
        0
    ]
    assert np.degrees(found["error"][0]) == pytest.approx(3)
    assert found.metrics["final_error"] < 1e-6
    assert np.degrees(Rotation.from_quat(found["q"][-1]).magnitude()) == pytest.approx(70, abs=0.5)


def test_a_roll_alone_takes_no_time_and_no_torque():
    initial = {"attitude": {"roll": "70 deg"}}
    found = run(TELESCOPE, {"method": "nmpc", "sample_time": 2}, duration=20, initial=initial)
    assert found.runs[0].metrics["minimum_time"] == found.runs[0].metrics["settling_time"] == 0
    assert found.runs[0].metrics["peak_torque"] < 1e-9


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("method", LAWS)
def test_two_wheels_hold_it_against_stored_momentum_and_a_torque(method):
    controller, target = designed(TELESCOPE, method, 2.0), attitude(pitch=4, yaw=-6)
    vehicle = Vehicle(INERTIA, AXES, torque=np.array([1e-7, 0, 2e-5]))
    flight = vehicle.fly(controller, attitude(), 2500, target, TWO, momenta=[3, 0, 3, 0])
    aside = flight.angles(X, Rotation.from_quat(target).apply(X))
    assert aside[-500:].max() < (20 if method in ("pd", "noc") else 0.5) / 3600  # no integrator
    assert flight.errors(target)[-500:].max() > 1  # it has rolled
    assert controller.fallbacks == 0
    assert len(controller._references.plans) <= 2


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_two_wheels_reach_a_target_for_the_boresight_that_they_cannot_for_the_whole_attitude():
    scenario = {
        "duration": 900,
        "failed_wheels": [2, 4],
        "initial": {"wheel_momentum": [3, 0, 3, 0]},
        "target": {"attitude": {"yaw": "10 deg"}},
    }
    whole = {key: each for key, each in TELESCOPE.items() if key != "boresight"}
    law = {"method": "nmpc", "sample_time": 2}
    assert not run(whole, law, **scenario).runs[0].reachable
    found = run(TELESCOPE, law, **scenario).runs[0]
    assert found.reachable
    assert 0.9 < found.metrics["settling_time"] / found.metrics["minimum_time"] < 1.1


def test_the_time_to_a_full_wheel_is_its_room_over_the_torque_that_it_takes():
    # The torque is along the third of three orthogonal wheels, which starts with 2 of its 5 N m s.
    wheels = {"axes": np.eye(3), "max_torque": 0.05, "max_momentum": 5}
    scenario = {"initial": {"wheel_momentum": [0, 0, 2]}, "disturbance": [0, 0, 1e-4]}
    law = {"method": "pd", "sample_time": 2}
    found = run(TELESCOPE | {"wheels": wheels}, law, duration=2000, **scenario).runs[0]
    assert found.metrics["time_to_full_wheel"] == pytest.approx(3 / 1e-4, rel=0.01)


@pytest.mark.parametrize("method", LAWS)
def test_the_loop_on_two_wheels_has_margins_and_no_pole_for_the_roll(method):
    need = [{"metric": "decay_rate", "min": 1e-3}, {"metric": "phase_margin", "min": "20 deg"}]
    scenario = {"failed_wheels": [2, 4], "initial": {"wheel_momentum": [3, 0, 3, 0]}}
    assert run(TELESCOPE, {"method": method, "sample_time": 2}, need, duration=4, **scenario).passed


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_it_scans_on_two_wheels():
    rate = np.radians([0, 0.004, -0.003])

    def target(t):
        return Rotation.from_rotvec(t * rate).as_quat()

    controller = designed(TELESCOPE, "nmpc", 2.0)
    flight = Vehicle(INERTIA, AXES).fly(controller, attitude(), 600, target, TWO, target_rate=rate)
    assert flight.angles(X, Rotation.from_quat(target(602)).apply(X))[-1] < 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_the_c_points_on_two_wheels_as_the_callable_does(tmp_path):
    spec = {"plant": TELESCOPE, "controllers": {"c": {"method": "nmpc", "sample_time": 2}}}
    given = attitude(), 600, attitude(pitch=4, yaw=-6), TWO
    expected = Vehicle(INERTIA, AXES).fly(built(tmp_path, spec), *given, momenta=[3, 0, 3, 0])
    with replaying(tmp_path, 2.0) as exported:
        flight = Vehicle(INERTIA, AXES).fly(exported, *given, momenta=[3, 0, 3, 0])
    np.testing.assert_allclose(flight.commands, expected.commands, atol=1e-6)


def test_a_boresight_needs_a_direction():
    with pytest.raises(ctrldesign.SpecError, match=r"boresight.*cannot be zero"):
        designed(TELESCOPE | {"boresight": [0, 0, 0]})


@pytest.mark.parametrize("method", ["time_optimal", "pd"])
def test_a_target_that_rolls_as_it_turns_is_followed_without_its_roll(method):
    rate, controller = np.radians([0.05, 0.02, -0.01]), designed(TELESCOPE, method, 2.0)

    def target(t):
        return Rotation.from_rotvec(t * rate).as_quat()

    flight = Vehicle(INERTIA, AXES).fly(controller, attitude(yaw=2), 900, target, target_rate=rate)
    assert flight.angles(X, Rotation.from_quat(target(902)).apply(X))[-1] < 3e-4
    assert abs(flight.measurements[-1, 4]) < rate[0] / 100
    assert len(controller._references.plans) <= 1
