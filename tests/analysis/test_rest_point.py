"""The loop is analysed where it really rests, under its load and its limits, or not at all."""

import pickle

import numpy as np
import pytest

import ctrldesign
from tests.support.vehicles import run

PROVED = [{"metric": "stability_margin", "min": 1}]
ANY_MARGIN = [{"metric": "gain_margin", "min": 0}]
LQR = {"method": "lqr", "sample_time": 0.05}
CUBESAT = {"kind": "spacecraft", "inertia": [0.05, 0.05, 0.01], "torquers": {"max_torque": 1e-3}}
SLOW_PD = {"method": "pd", "sample_time": 1, "bandwidth": "0.02 rad/s"}
WHEELED = {
    "kind": "spacecraft",
    "inertia": [10, 12, 8],
    "wheels": {"layout": "orthogonal", "max_torque": 0.1},
}
PD = {"method": "pd", "sample_time": 0.5, "bandwidth": "0.2 rad/s"}


def loops(plant, law, **scenario):
    return [each.loop for each in run(plant, law, **{"duration": 5} | scenario).loops["it"]]


def reason_of(results):
    (verdict,) = results.requirements
    assert not verdict.passed
    return verdict.unjudged[0].reason


@pytest.mark.parametrize("stiffness", [3e-5, 1e-5, -4e-5])
def test_a_torque_that_depends_on_the_attitude_moves_the_poles(stiffness):
    (loop,) = loops(
        CUBESAT, SLOW_PD | {"sample_time": 0.1}, disturbance=[0, f"{2 * stiffness} * q_y", 0]
    )
    pitch, others = (np.roots([1, 0.036, 4e-4 - each / 0.05]) for each in (stiffness, 0))
    assert loop.figures["decay_rate"] == pytest.approx(-max(*pitch.real, *others.real), rel=0.01)


def test_a_load_that_stiffens_only_at_times_is_analysed_at_its_worst():
    swinging = [0, "6e-5 * sin(0.001 * t)^2 * q_y", 0]
    found = loops(CUBESAT, SLOW_PD, duration=2000, disturbance=swinging)
    growth = np.roots([1, 0.036, -2e-4]).max()
    assert min(each.figures["decay_rate"] for each in found) == pytest.approx(-growth, rel=0.02)


def test_a_stiffness_that_is_pumped_at_twice_the_frequency_leaves_no_frozen_figure():
    """Mathieu's equation grows at 0.3 / 4 - 0.05, though every instant's poles decay at 0.05."""
    plant = {"kind": "linear", "A": [[0, 1], [-1, 0]], "B": [0, 1]}
    law = LQR | {"weights": {"state": {"x1": 1e-4, "x2": 0.01}, "input": {"u1": 1}}}
    results = run(plant, law, ANY_MARGIN, duration=10, disturbance=["0.3 * cos(2 * t) * x1"])
    assert "too much and too fast" in reason_of(results)


@pytest.mark.parametrize(
    ("load", "has_figures"),
    [("0.6 * (1 + tanh(t - 37))", False), ("1.2 * exp(-(50 * (t - 20))^2)", True)],
)
def test_a_load_beyond_the_limit_counts_if_it_lasts_however_late_it_comes(load, has_figures):
    plant = {"kind": "linear", "A": [[1]], "B": [1], "limits": {"u1": [-1, 1]}}
    assert run(plant, LQR, ANY_MARGIN, duration=40, disturbance=[load]).passed == has_figures


def test_a_run_that_settles_in_another_well_has_not_the_figures_of_the_target():
    plant = {
        "kind": "equations",
        "states": ["x", "v"],
        "inputs": ["u"],
        "derivatives": {"x": "v", "v": "x - x^3 - (0.55 + 0.5 * x) * v + u"},
    }
    law = LQR | {"weights": {"state": {"x": 0.01, "v": 0.01}, "input": {"u": 1}}}
    ends = {"initial": {"state": {"x": -1}}, "target": {"state": {"x": 1}}}
    assert "another state of rest" in reason_of(run(plant, law, ANY_MARGIN, duration=100, **ends))


def test_stating_an_uncertainty_adds_no_case_to_another_requirement():
    exact = first_order("-a", 100) | {"B": ["a"]}
    weaker = {"duration": 1, "true_plant": {"parameters": {"a": 0.5}}}
    plants = exact, {key: each for key, each in exact.items() if key != "uncertainty"}
    stated, unstated = (run(each, LQR, ANY_MARGIN, **weaker).requirements[0] for each in plants)
    assert (stated.worst, stated.judged) == (pytest.approx(unstated.worst), 1)


def test_a_load_that_reads_the_wheels_momentum_gives_it_a_pole():
    (loop,) = loops(WHEELED, PD, disturbance=["0.001 * wheel_momentum_1", 0, 0])
    assert loop.figures["decay_rate"] == pytest.approx(-0.001, rel=0.02)


def test_a_law_without_integral_action_is_analysed_at_its_offset():
    (loop,) = loops(WHEELED, PD, disturbance=[0, 0, 0.032])
    offset = np.degrees(2 * np.arcsin(0.032 / (8 * 0.2**2) / 2))
    assert f"rests {offset:.3g} deg from the target" in loop.caveats[0]
    assert "their momentum keeps changing" in loop.caveats[1]


def test_a_law_with_roots_has_the_same_margins_under_a_load_that_its_integral_takes():
    law = {"method": "super_twisting", "sample_time": 1}
    plant = CUBESAT | {"modes": [{"frequency": "0.4 rad/s", "coupling": [0.03, 0.03, 0.02]}]}
    (free,), (loaded,) = loops(plant, law), loops(plant, law, disturbance=[0, 0, 7e-5])
    assert loaded.figures == pytest.approx(free.figures, rel=2e-3)


def rotor(**keys):
    return {
        "kind": "equations",
        "states": ["height", "speed", "rotor"],
        "inputs": ["throttle"],
        "outputs": ["height"],
        "parameters": {"weight": 2},
        "limits": {"throttle": [0, 10]},
        "derivatives": {
            "height": "speed",
            "speed": "rotor^2 - weight",
            "rotor": "5 * (throttle - rotor)",
        },
    } | keys


HOVER = {"initial": {"state": {"height": 1, "rotor": 2**0.5}}, "target": {"state": {"height": 1}}}


def test_a_rotor_that_rests_faster_under_a_weight_has_that_much_more_loop_gain():
    """It rests at sqrt(weight), so the gain from throttle to lift grows as that."""
    (nominal,) = loops(rotor(), LQR, duration=0.2, **HOVER)
    (heavy,) = loops(rotor(), LQR, duration=0.2, true_plant={"parameters": {"weight": 8}}, **HOVER)
    lost = nominal.figures["gain_margin"] - heavy.figures["gain_margin"]
    assert lost == pytest.approx(20 * np.log10(2), abs=1e-3)


@pytest.mark.slow
def test_a_robust_margin_follows_the_rest_point_and_is_then_no_proof():
    plant = rotor(uncertainty={"parameters": {"weight": [1, 12]}})
    results = run(plant, LQR, PROVED, duration=0.2, **HOVER)
    loop = results.loops["it"][0].loop
    heaviest = 2 * 10 ** (loop.figures["gain_margin"] / 10)
    assert loop.robustness.at_most == pytest.approx((heaviest - 6.5) / 5.5, rel=0.01)
    assert loop.robustness.doubt
    assert not results.passed


def first_order(pole, limit):
    return {
        "kind": "linear",
        "A": [[pole]],
        "B": [1],
        "parameters": {"a": 1},
        "limits": {"u1": [-limit, limit]},
        "uncertainty": {"parameters": {"a": [0.5, 1.5]}},
    }


@pytest.mark.parametrize("order", [1, -1])
def test_two_targets_with_the_same_poles_do_not_share_a_robust_margin(order):
    """At x = 0.8 the input that holds it, -0.8 a, reaches its limit at a = 1.25."""
    scenarios = {
        f"at {x}": {"duration": 1, "target": {"state": {"x1": x}}} for x in (0.1, 0.8)[::order]
    }
    results = ctrldesign.Problem(first_order("a", 1), {"it": LQR}, scenarios, PROVED).run()
    assert results.requirements[0].worst == pytest.approx(0.5, rel=0.01)
    assert results.requirements[0].failed == 1


def test_an_input_on_its_limit_is_named_and_is_no_instability():
    results = run(first_order("-a", 1.4), LQR, PROVED, duration=1, target={"state": {"x1": 1}})
    assert results.requirements[0].worst == pytest.approx(0.8, rel=0.01)
    (warning,) = (each for each in results.warnings if "uncertainty" in each)
    assert "u1 rests on its limit of 1.4" in warning
    assert "nstable" not in " ".join(results.warnings)


def test_a_load_beyond_the_wheels_torque_leaves_no_margin_and_says_what_it_would_take():
    results = run(WHEELED, PD, ANY_MARGIN, duration=5, disturbance=[0, 0.15, 0])
    assert "torque_2 rests on its limit of -0.1 N m" in reason_of(results)
    assert results.loops["it"][0].loop.stable is None


def test_two_wheels_have_no_state_of_rest_against_a_torque_about_the_third_axis():
    results = run(WHEELED, PD, ANY_MARGIN, duration=5, failed_wheels=[3], disturbance=[0, 0, 1e-4])
    assert "no working actuator can keep yaw, rate_z from changing" in reason_of(results)


def test_two_wheels_have_no_state_of_rest_with_momentum_about_the_third_axis():
    spinning = {"rate": "[0, 0, 0.01] rad/s"}
    results = run(WHEELED, PD, ANY_MARGIN, duration=5, failed_wheels=[3], initial=spinning)
    assert "cannot take up 0.08 N m s" in reason_of(results)


def test_two_wheels_cannot_hold_an_attitude_against_the_gravity_gradient():
    plant, tilted = WHEELED | {"orbit": {"altitude": "500 km"}}, {"attitude": {"pitch": "20 deg"}}
    results = run(plant, PD, ANY_MARGIN, duration=5, failed_wheels=[2], target=tilted)
    assert "no state of rest" in reason_of(results)


def test_a_cruise_control_rests_though_its_distance_grows():
    car = {"kind": "linear", "A": [[0, 1], [0, -0.5]], "B": [0, 1], "tracked": ["x2"]}
    law = LQR | {"weights": {"state": {"x1": 0, "x2": 1}, "input": {"u1": 1}}}
    still, moving = (loops(car, law, target={"state": {"x2": each}})[0] for each in (0, 20))
    assert moving.stable
    assert moving.figures == pytest.approx(still.figures, rel=1e-3)


def test_an_integrator_that_the_loop_barely_moves_is_a_pole():
    chain = np.diag([-5.0, -4, -3, -2, -1, 0]) + 0.1 * np.eye(6, k=-1)
    weights = {"state": {f"x{i + 1}": 1 for i in range(6)}, "input": {"u1": 1}}
    law = LQR | {"sample_time": 0.01, "weights": weights}
    (loop,) = loops({"kind": "linear", "A": chain, "B": np.eye(6)[0]}, law)
    assert loop.figures["decay_rate"] < 1e-6  # its gain at rest is 0.1^5 / 120


def test_friction_that_is_fed_forward_changes_no_margin_while_the_wheels_turn():
    rubbing = WHEELED | {"wheels": WHEELED["wheels"] | {"coulomb_friction": 0.005}}
    (smooth,), (rough,) = loops(WHEELED, PD), loops(rubbing, PD)
    assert rough.figures == pytest.approx(smooth.figures, rel=5e-3)
    assert "can stick" in rough.caveats[-1]


def test_a_stiff_equation_has_the_poles_of_its_exact_sample():
    """One step of the integrator would turn the pole at -500 into an unstable one."""
    stiff = {
        "kind": "equations",
        "states": ["x", "z"],
        "inputs": ["u"],
        "derivatives": {"x": "z", "z": "500 * (u - z)"},
    }
    exact = {"kind": "linear", "A": [[0, 1], [0, -500]], "B": [0, 500], "states": ["x", "z"]}
    law = LQR | {"weights": {"state": {"x": 1, "z": 0}}}
    (typed,), (given,) = (loops(each, law, duration=0.2) for each in (stiff, exact))
    assert typed.figures["decay_rate"] == pytest.approx(given.figures["decay_rate"], rel=0.01)


def test_the_exponential_of_a_flexible_vehicle_is_the_derivative_of_its_sample():
    wheels = {"lag": 0.3, "viscous_friction": 1e-4, "rotor_inertia": 0.01}
    plant = WHEELED | {
        "wheels": WHEELED["wheels"] | wheels,
        "modes": [{"frequency": "0.5 Hz", "coupling": [1, 0.5, 0]}],
        "orbit": {"altitude": "500 km"},
    }
    results = run(plant, PD, duration=1)
    analyser = results.designs["it"].analyser
    start = results.plant.rest_state + 0.1 * np.eye(len(results.plant.states))[8]
    point = analyser.loop(results.plant, analyser.typical._replace(start=start)).plant.point
    exact = point.sample.differentiated(point.carried, point.command)
    assert np.hstack(point.drive) == pytest.approx(exact, rel=1e-3, abs=1e-6)


def test_a_problem_that_has_been_designed_can_be_pickled():
    problem = ctrldesign.Problem(WHEELED, {"it": PD})
    y = [0.01, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    command = problem.design("it")(0, y)
    assert pickle.loads(pickle.dumps(problem)).design("it")(0, y) == pytest.approx(command)
