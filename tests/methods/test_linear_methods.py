"""What all five linear methods must do, flown in simulators that share no code with them."""

import tomllib
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

import ctrldesign
from ctrldesign import DesignError, SpecError
from ctrldesign.analysis.analysed_design import design
from ctrldesign.examples import FOLDER
from tests.support.outside import Vehicle, attitude

METHODS = {
    "lqr": {"method": "lqr"},
    "lmi": {"method": "lmi_state_feedback"},
    "hinf": {"method": "hinf"},
    "mixed": {"method": "hinf", "form": "mixed_sensitivity"},
    "sliding": {"method": "sliding_mode"},
    "hybrid": {"method": "hybrid"},
}

INERTIA = np.diag([40.0, 120, 110])
WHEELS = {"layout": "pyramid", "elevation": "45 deg", "max_torque": 0.6}
RIGID = {"kind": "spacecraft", "inertia": INERTIA.tolist(), "wheels": WHEELS}
COUPLING = np.array([[0, 0, 7.0], [0, 2, 1]])
MASSES = {
    "kind": "linear",
    "A": [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]],
    "B": [0, 0, 1, 0],
    "limits": {"u1": [-1, 1]},
}


def flexible(frequencies=(1.5, 4.0), damping=0.0):
    modes = [
        {"frequency": f"{frequency} rad/s", "damping": damping, "coupling": row.tolist()}
        for frequency, row in zip(frequencies, COUPLING, strict=True)
    ]
    return {**RIGID, "modes": modes}


def designed(plant, method, sample_time=0.5, **keys):
    table = {**METHODS[method], "sample_time": sample_time, **keys}
    problem = ctrldesign.Problem(plant, {"it": table})
    outcome = design(problem.plant, problem._study.controllers["it"]).with_loop_figures()
    return outcome.controller, outcome.evidence


@cache
def on_rigid(method):
    return designed(RIGID, method)[0]


def figure(evidence, words):
    return next(c.value for c in evidence.checks if words == c.metric or words in c.label)


def sampled(plant, sample_time):
    a, b = np.array(plant["A"], float), np.array(plant["B"], float).reshape(len(plant["A"]), -1)
    whole = expm(sample_time * np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]))
    return whole[: len(a), : len(a)], whole[: len(a), len(a) :]


def fly(plant, controller, duration, target, push=0.0, health=None):
    """The outputs and the commands of a linear plant that starts at zero."""
    a, b = sampled(plant, controller.sample_time)
    c, x, rows = np.atleast_2d(plant.get("C", np.eye(len(a)))), np.zeros(len(a)), []
    controller.reset()
    for t in np.arange(0, duration, controller.sample_time):
        u = controller(t, c @ x, target, health)
        rows.append((c @ x, u))
        x = a @ x + b @ (u * (1 if health is None else np.array(health)) + push)
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_defaults_recover_from_half_a_turn_on_three_wheels(method):
    flight = Vehicle(1.15 * INERTIA).fly(
        on_rigid(method), attitude(yaw=180), 200, health=np.array([1, 0, 1, 1]), momenta=1.0
    )
    assert flight.settling_time() < 190
    assert abs(flight.commands).max() <= 0.6
    assert not flight.commands[:, 1].any()


@pytest.mark.parametrize("method", METHODS)
def test_on_target_there_is_no_torque_and_minus_q_gives_the_same_command(method):
    controller, commands = on_rigid(method), []
    for q in ([0, 0, 0, 1], attitude(20, 5, -40), -attitude(20, 5, -40)):
        controller.reset()
        commands.append(controller(0, np.append(q, np.zeros(7))))
    assert not commands[0].any()
    assert commands[1].any()
    assert np.array_equal(commands[1], commands[2])


@pytest.mark.parametrize("method", ["hinf", "hybrid"])
def test_a_saved_controller_gives_the_same_commands(method, tmp_path):
    controller = designed(flexible(damping=0.01), method, 0.1, design_modes=1)[0]
    controller.save(tmp_path / "it.ctrl")
    loaded = ctrldesign.load_controller(tmp_path / "it.ctrl")
    flights = [Vehicle(INERTIA).fly(each, attitude(5), 3) for each in (controller, loaded)]
    assert np.array_equal(flights[0].commands, flights[1].commands)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("lqr", {"weights": {"attitude": 1e4, "rate": 1e3, "torque": 1}}),
        ("sliding", {"weights": {"attitude": 1, "rate": 1}}),
        ("mixed", {"bandwidth": "0.6 rad/s"}),
    ],
)
def test_a_stiff_loop_brakes_in_time_and_does_not_wind_up(method, keys):
    controller = designed(RIGID, method, 0.2, **keys)[0]
    flight = Vehicle(INERTIA).fly(controller, attitude(yaw=150), 70)
    least = 2 * np.sqrt(np.radians(150) * 110 / (4 * 0.6 / np.sqrt(2)))
    assert flight.settling_time() < 2 * least
    assert flight.measurements[:, 2].min() > -np.radians(5) / 2


def test_a_turn_keeps_within_the_wheels_capacity():
    plant = {**RIGID, "wheels": {**WHEELS, "max_momentum": 1.5}}
    flight = Vehicle(INERTIA).fly(designed(plant, "lqr")[0], attitude(60, 40, 100), 200)
    assert flight.settling_time() < 190
    assert abs(flight.measurements[:, 7:]).max() < 0.95 * 1.5


@pytest.mark.parametrize(
    ("method", "keys"),
    [("mixed", {}), *((each, {"integral_time": 25}) for each in ("lqr", "hybrid"))],
)
def test_integral_action_removes_the_error_of_a_steady_torque(method, keys):
    vehicle = Vehicle(INERTIA, torque=(0, 0, 0.05))
    flight = vehicle.fly(designed(RIGID, method, **keys)[0], attitude(), 200)
    assert flight.errors().max() > 0.05
    assert flight.errors()[-1] < 1e-3


@pytest.mark.parametrize("method", ["lqr", "hinf", "sliding"])
def test_a_design_on_modes_survives_a_15_percent_error_in_their_frequencies(method):
    controller, evidence = designed(flexible(), method, 0.1, design_modes=2)
    vehicle = Vehicle(INERTIA, frequencies=0.85 * np.array([1.5, 4]), coupling=COUPLING)
    assert vehicle.fly(controller, attitude(10, 10, 10), 60).settling_time() < 55
    assert figure(evidence, "15 %") > 0.3


@pytest.mark.parametrize("method", ["lqr", "mixed", "hybrid"])
def test_with_guidance_it_arrives_near_the_minimum_time(method):
    controller = designed(RIGID, method, guidance="minimum_time")[0]
    flight = Vehicle(INERTIA).fly(controller, attitude(yaw=60), 40)
    assert flight.settling_time() < 1.15 * 2 * np.sqrt(np.radians(60) * 110 / (2.4 / np.sqrt(2)))


def test_a_target_that_moves_every_sample_is_followed_with_a_steady_lag():
    def target(t):
        return attitude(yaw=0.1 * t)

    flight = Vehicle(INERTIA).fly(on_rigid("mixed"), attitude(), 150, target)
    lags = 0.1 * flight.times - np.degrees(2 * np.arcsin(flight.measurements[:, 2]))
    assert np.ptp(lags[-60:]) < 0.01
    assert abs(lags[-1]) < 3


@pytest.mark.parametrize("method", ["lqr", "hinf", "mixed"])
def test_the_realisation_is_the_law_near_rest(method):
    plant = {**flexible(damping=0.05), "orbit": {"period": 600}}
    controller = designed(plant, method, 0.1, design_modes=1, integral_time=60)[0]
    a, b, c, d = controller._control_step.law.realisation
    state, rest = np.zeros(len(a)), np.array([0, 0, 0, 0, -2 * np.pi / 600, 0, 0, 0, 0, 0])
    signals = (
        np.random.default_rng(0).normal(size=(12, 10)) * 1e-7 * np.repeat([1, 1, 100], [3, 3, 4])
    )
    for k, y in enumerate(np.vstack([np.zeros(10), signals])):
        command = controller(0.1 * k, np.insert(rest + y * np.repeat([0.5, 1], [3, 7]), 3, 1))
        assert command == pytest.approx(c @ state + d @ y, rel=1e-3, abs=1e-10)
        state = a @ state + b @ y


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seen", [{}, {"C": [0, 1, 0, 0]}], ids=["state", "far mass"])
def test_defaults_move_two_masses_far_beyond_saturation(method, seen):
    plant = {**MASSES, **seen, "operating_point": {"x2": 1}}
    target = [20.0] if seen else [20.0, 20, 0, 0]
    outputs, commands = fly(plant, designed(plant, method, 0.1)[0], 100, target)
    assert outputs[-1] == pytest.approx(np.array(target), abs=0.02)
    assert abs(commands).max() <= 1


@pytest.mark.parametrize("method", ["lqr", "lmi", "hinf", "sliding", "hybrid"])
def test_defaults_hold_a_pendulum_typed_as_equations_upside_down(method):
    plant = {
        "kind": "equations",
        "states": ["angle", "speed"],
        "inputs": ["torque"],
        "derivatives": {"angle": "speed", "speed": "-sin(angle) + torque"},
        "limits": {"torque": [-2, 2]},
        "operating_point": {"angle": 2.5, "speed": 0},
    }
    controller, x = designed(plant, method, 0.02)[0], np.array([2.0, 0])
    for t in np.arange(0, 15, 0.02):
        x = x + 0.02 * np.array([x[1], controller(t, x, [2.5, 0])[0] - np.sin(x[0])])
    assert x == pytest.approx(np.array([2.5, 0]), abs=1e-3)


def test_a_spare_input_makes_up_for_a_dead_one():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [[0, 0], [1, 2]], "C": [1, 0]}
    controller = designed(plant, "lqr", 0.1)[0]
    well, _ = fly(plant, controller, 5, [1.0])
    lame, _ = fly(plant, controller, 5, [1.0], health=[1, 0])
    assert lame == pytest.approx(well, abs=1e-6)


def test_lqr_is_the_textbook_gain():
    q, r = np.array([1.0, 2, 3, 4]), 0.5
    weights = {"state": {f"x{i + 1}": each for i, each in enumerate(q)}, "input": {"u1": r}}
    a, b = sampled(MASSES, 0.1)
    cost = solve_discrete_are(a, b, np.diag(q), r)
    gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    x = np.array([0.01, -0.02, 0.03, 0.01])
    assert designed(MASSES, "lqr", 0.1, weights=weights)[0](0, x) == pytest.approx(-gain @ x)


def test_mixed_sensitivity_reaches_skogestad_and_postlethwaites_gamma():
    a = [[-0.1, 0, 0], [20, -20, 0], [0, 20, -20]]
    plant = {"kind": "linear", "A": a, "B": [20, 0, 0], "C": [0, 0, 1]}
    keys = {"bandwidth": "10 rad/s", "peak": 1.5, "steady_error": 1e-4, "effort": 1}
    _, evidence = designed(plant, "mixed", 2e-4, tolerance=0.002, **keys)
    assert figure(evidence, "gamma") == pytest.approx(1.365925, rel=0.005)


def test_a_zero_at_rest_rules_out_mixed_sensitivity_with_the_reason():
    plant = {"kind": "linear", "A": [[0, 1], [-1, -1]], "B": [0, 1], "C": [0, 1]}
    with pytest.raises(DesignError, match="zero near rest"):
        designed(plant, "mixed", 0.05, bandwidth="1 rad/s")


def test_the_sliding_variable_falls_at_the_switching_gain_and_then_stays_in_its_layer():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1], "limits": {"u1": [-2, 2]}}
    keys = {"weights": {"state": {"x1": 1, "x2": 1}}, "switching_gain": 0.25}
    controller = designed(plant, "sliding", 0.01, reaching_rate="20 rad/s", **keys)[0]
    outputs, _ = fly(plant, controller, 8, [1.0, 0], push=0.1)
    s = outputs.sum(axis=1) - 1
    assert s[100] - s[0] == pytest.approx(0.5 + 0.1, rel=0.01)
    assert abs(s[200:]).max() <= 0.5 / 20


def test_the_hybrid_switches_with_hysteresis_and_no_jump_in_torque():
    keys = {"switch_below": "10 deg", "switch_above": "20 deg"}
    problem = ctrldesign.Problem(
        RIGID,
        {"it": {"method": "hybrid", "sample_time": 0.5, **keys}},
        {
            "pushed": {
                "duration": 160,
                "initial": {"attitude": {"yaw": "40 deg"}},
                "disturbance": [0, 0, "2.5 * exp(-((t - 70) / 6)^2)"],
            }
        },
    )
    run = problem.run().runs[0]
    switches = np.flatnonzero(np.diff(run["sliding"])) + 1
    assert np.degrees(run["error"][switches[:2]]) == pytest.approx([10, 20], abs=2)
    assert run["torque"][switches] == pytest.approx(run["torque"][switches - 1], abs=1e-5)
    assert f"to H-infinity at t = {run.times[switches[0]]:g}" in run.notes[0]


@pytest.mark.parametrize(("wheel", "scale"), [(0, [1.2, 0.8, 1.2]), (3, [0.8, 1.2, 0.8])])
def test_the_lmi_gain_survives_a_failure_that_it_is_not_told_of(wheel, scale):
    health = 1.0 * (np.arange(4) != wheel)
    flight = Vehicle(INERTIA * scale).fly(
        on_rigid("lmi"), attitude(10, -10, 10), 120, health=health, announce=False
    )
    assert flight.settling_time() < 110


def test_spillover_is_an_error_that_names_the_mode():
    # Held for 0.5 s, rate feedback reaches a mode at 9 rad/s more than a quarter turn late.
    with pytest.raises(DesignError, match=r"unstable, with a pole at .* raise design_modes"):
        designed(flexible((1.5, 9.0)), "lqr", design_modes=0)


def test_without_design_modes_it_takes_in_the_mode_that_would_spill_over():
    controller, _ = designed(flexible((1.5, 9.0)), "lqr")
    vehicle = Vehicle(INERTIA, frequencies=np.array([1.5, 9.0]), coupling=COUPLING)
    assert vehicle.fly(controller, attitude(5, 5, 5), 60).settling_time() < 55


def test_a_light_hub_keeps_its_margin_under_default_sliding_mode():
    plant = tomllib.loads((FOLDER / "beam_on_hub.toml").read_text())["plant"]
    _, evidence = designed(plant, "sliding", 0.05)
    assert min(figure(evidence, "disk_margin"), figure(evidence, "15 %")) >= 0.4


def test_an_lmi_problem_that_would_take_minutes_is_refused():
    with pytest.raises(DesignError, match="Lower design_modes"):
        designed(flexible(), "lmi", 0.1, design_modes=2, variations=[{"inertia_scale": 2}] * 9)


def test_a_variation_that_the_loop_does_not_survive_is_named():
    plant = {"kind": "linear", "A": [[1]], "B": [["b"]], "parameters": {"b": 1}}
    with pytest.raises(DesignError, match=r"b = 0\.01"):
        designed(plant, "lqr", 0.1, variations=[{"parameters": {"b": 0.01}}])


@pytest.mark.parametrize("method", ["lqr", "lmi", "hinf", "sliding"])
def test_an_unstable_mode_out_of_reach_is_a_design_error(method):
    with pytest.raises(DesignError, match="actuator"):
        designed({"kind": "linear", "A": [[1, 0], [0, -1]], "B": [0, 1]}, method, 0.1)


@pytest.mark.parametrize("reduction", ["balanced", "modal"])
def test_a_reduced_design_stays_within_its_error_bound_and_controls_the_whole_plant(reduction):
    frequencies = np.arange(1.0, 9) ** 1.5
    a = np.block(
        [[np.zeros((8, 8)), np.eye(8)], [-np.diag(frequencies**2), -0.1 * np.diag(frequencies)]]
    )
    plant = {"kind": "linear", "A": a, "B": np.repeat([0.0, 1], 8), "C": np.repeat([1.0, 0], 8)}
    weights = {"state": {f"x{i + 1}": 1 for i in range(16)}, "input": {"u1": 1}}
    controller, evidence = designed(
        plant, "lqr", 0.05, order=6, reduction=reduction, weights=weights
    )
    assert 0 < figure(evidence, "Largest error") <= figure(evidence, "Bound on")
    outputs, _ = fly(plant, controller, 40, [1.0])
    assert outputs[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "method", "keys", "words"),
    [
        (RIGID, "lqr", {"design_modes": 1}, "has 0 modes"),
        (RIGID, "lqr", {"order": 4}, "Use design_modes"),
        (MASSES, "lqr", {"design_modes": 0}, "Use order"),
        (RIGID, "lqr", {"weights": {"wheel_momentum": 1}}, "momenta alone"),
        (RIGID, "lqr", {"integral_time": 0.5}, "two samples"),
        (RIGID, "lmi", {"wheel_failures": 2}, "an axis has no torque"),
        (MASSES, "lmi", {"inertia_spread": "10 %"}, "Use variations"),
        (RIGID, "hinf", {"peak": 2, "noise": 2}, "other form"),
        (RIGID, "mixed", {"bandwidth": "5 rad/s"}, "sample faster"),
        (RIGID, "sliding", {"reaching_rate": "5 rad/s"}, "overshoots"),
        (RIGID, "hybrid", {"switch_below": "5 deg", "switch_above": "4 deg"}, "chatter"),
        (RIGID, "hybrid", {"switch_below": 5}, "switch_below"),
    ],
)
def test_settings_that_do_not_fit_are_refused(plant, method, keys, words):
    with pytest.raises(SpecError, match=words):
        designed(plant, method, **keys)
