"""The extended Kalman filter and the moving-horizon estimator, alone and in the loop."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import ctrldesign
from ctrldesign.estimation.filter import Reading
from tests.support.general import CART, VTOL, flown, problem, rk4, run, solved

KINDS = ["ekf", "mhe"]
METHODS = ["nmpc", "time_optimal", "lqr", "hinf", "lmi_state_feedback", "sliding_mode", "hybrid"]


class OpenLoop:
    """A controller's estimator, fed with inputs that the controller did not choose."""

    def __init__(self, plant, estimator, estimate=None):
        settings = {"method": "lqr", "estimator": estimator} | (
            {"estimate": estimate} if estimate else {}
        )
        step = problem(plant, settings).design("c")._control_step
        self._filter, self.numbers = step.filters[0], step.numbers
        sizes = len(self._filter.memory), len(step.plant.measurements), 1, len(step.plant.inputs)
        memory, *reading = given = [ca.MX.sym("given", size) for size in sizes]
        self._advance = ca.Function(
            "advance", given, [self._filter.advance(memory, Reading(*reading))]
        )
        self._memory, self._size = self._filter.memory, len(self.numbers["estimator_first"])

    def __call__(self, y, last_input, usable=1):
        self._memory = self._advance(self._memory, y, usable, last_input).full().ravel()
        return self._memory[: self._size]


def vtol(x, u, mass, force=(0, 0)):
    sine, cosine = ca.sin(x[2]), ca.cos(x[2])
    ax = (u[0] * cosine - u[1] * sine - 0.05 * x[3] + force[0]) / mass
    ay = (u[0] * sine + u[1] * cosine - 0.05 * x[4] + force[1]) / mass - 9.8
    return ca.vertcat(x[3], x[4], x[5], ax, ay, 0.25 * u[0] / 0.0475)


def vtol_flight(seed, samples=61):
    """Each sample's state, measurement, and the input that led to it. The true mass is 4."""
    random, x, u, rows = np.random.default_rng(seed), np.zeros(6), [0, 0], []
    for t in 0.1 * np.arange(samples):
        rows.append((x, x[:3] + 0.01 * random.normal(size=3), u))
        u, force = [0.1 * np.cos(2 * t), 39.2 + 2 * np.sin(t)], 0.1 * random.normal(size=2)
        x = rk4(lambda x, u=u, force=force: vtol(x, u, 4, force), ca.DM(x), 0.1, 2).full().ravel()
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_the_vtols_mass_is_found_within_two_percent_in_six_seconds(kind):
    estimator = OpenLoop(VTOL, kind, ["m"])
    errors = np.array([estimator(y, u) - np.append(x, 4) for x, y, u in vtol_flight(0)])
    assert abs(errors[-1, -1]) < 0.08
    assert np.sqrt(np.mean(errors[30:, :2] ** 2)) < 0.01
    assert np.sqrt(np.mean(errors[30:, 3:5] ** 2)) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("fastest", [np.inf, 0.02])
def test_the_moving_horizon_estimate_is_ipopts_on_the_same_window(fastest):
    noise = dict.fromkeys(["x", "y", "a", "vx", "vy", "va", "m"], 0.004)
    deviation = dict.fromkeys(noise, 0.1) | {"m": 1}
    settings = {
        "kind": "mhe",
        "window": 15,
        "iterations": 20,
        "process_noise": noise,
        "initial_deviation": deviation,
    }
    plant = VTOL | {"limits": {"vy": [-np.inf, fastest]}}
    estimator, rows = OpenLoop(plant, settings, ["m"]), vtol_flight(1, 15)
    ours = [estimator(y, u) for _, y, u in rows][-1]

    opti, first = ca.Opti(), np.append(np.zeros(6), 5)
    s = opti.variable(7, 15)
    opti.set_initial(s[6, :], 5)
    cost = ca.sumsqr((s[:, 0] - first) / list(deviation.values()))
    for k, (_, y, u) in enumerate(rows):
        cost += ca.sumsqr((s[:3, k] - y) / 0.01)
        if k:
            moved = rk4(lambda x, u=u, mass=s[6, k - 1]: vtol(x, u, mass), s[:6, k - 1], 0.1, 2)
            cost += ca.sumsqr((s[:, k] - ca.vertcat(moved, s[6, k - 1])) / 0.004)
    opti.subject_to(s[4, :] <= min(fastest, 100))
    theirs = solved(opti, cost).value(s)
    assert (theirs[4].max() > fastest - 1e-6) == np.isfinite(fastest)
    assert ours == pytest.approx(theirs[:, -1], abs=2e-4)


@pytest.mark.parametrize("settings", [{"kind": "ekf"}, {"kind": "mhe", "window": 5}])
def test_on_a_linear_plant_each_is_the_kalman_filter_also_across_a_lost_measurement(settings):
    plant = {
        "kind": "linear",
        "A": [[0, 1], [-2, -0.3]],
        "B": [0, 1],
        "C": [1, 0],
        "noise": {"y1": 0.05},
    }
    tuning = {
        "process_noise": {"x1": 0.01, "x2": 0.03},
        "initial_deviation": {"x1": 1, "x2": 2},
        "initial": {"x2": 0.5},
    }
    estimator, random = OpenLoop(plant, settings | tuning), np.random.default_rng(0)
    whole = expm(0.1 * np.array([[0, 1, 0], [-2, -0.3, 1], [0, 0, 0]]))
    a, b, mean, covariance = whole[:2, :2], whole[:2, 2], np.array([0, 0.5]), np.diag([1.0, 4])
    for k in range(25):
        y, u = random.normal(size=2)
        if k:
            mean, covariance = a @ mean + b * u, a @ covariance @ a.T + np.diag([0.01, 0.03]) ** 2
        if k != 9:
            gain = covariance[:, 0] / (covariance[0, 0] + 0.05**2)
            mean, covariance = (
                mean + gain * (y - mean[0]),
                covariance - np.outer(gain, covariance[0]),
            )
        assert estimator(np.nan if k == 9 else y, u, k != 9) == pytest.approx(mean, abs=1e-7)


HANGING = CART | {
    "parameters": {"mass": 1},
    "outputs": {"height": "position + 0.1 * position^3"},
    "limits": {"force": [0, 4]},
    "derivatives": {"position": "speed", "speed": "(force - 0.5 * speed) / mass - 1"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind"), [*((each, "ekf") for each in METHODS), ("nmpc", "mhe"), ("lqr", "mhe")]
)
def test_any_method_learns_a_mass_and_reaches_the_target_in_another_simulator(method, kind):
    settings = {"method": method, "estimator": kind, "estimate": ["mass"]}
    controller = problem(HANGING, settings, {"target": {"height": 1.1}}).design("c")
    states, _ = flown(
        controller,
        lambda x, u: [x[1], (u[0] - 0.5 * x[1]) / 1.3 - 1],
        [0, 0],
        150,
        [1.1],
        lambda x: [x[0] + 0.1 * x[0] ** 3],
    )
    assert states[-1] == pytest.approx([1, 0], abs=5e-3)
    assert controller.estimates == pytest.approx({"position": 1, "speed": 0, "mass": 1.3}, abs=5e-3)
    assert controller.fallbacks == 0


@pytest.mark.slow
def test_both_estimators_give_a_loop_the_same_margins():
    def figures(kind):
        settings = {"method": "lqr", "estimator": kind, "estimate": ["mass"]}
        plant = HANGING | {"noise": {"height": 0.003}}
        return problem(plant, settings, {"target": {"height": 1.1}}).run().loops["c"][0].loop

    filtered, fitted = map(figures, KINDS)
    assert filtered.stable and fitted.stable
    for key in ("gain_margin", "phase_margin", "decay_rate"):
        assert fitted.figures[key] == pytest.approx(filtered.figures[key], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nmpc", "lqr"])
def test_with_outputs_alone_a_steady_load_leaves_no_offset(method):
    flight = run(
        HANGING, {"method": method}, {"duration": 30, "target": {"height": 1.1}, "disturbance": 0.3}
    )
    assert flight["position"][-1] == pytest.approx(1, abs=1e-3)


def test_a_parameter_in_an_output_is_the_true_plants_and_is_learned():
    plant = CART | {
        "parameters": {"bias": 0},
        "outputs": {"position": "position", "tacho": "speed + bias"},
    }
    plant["tracked"] = ["position"]
    scenario = {
        "duration": 8,
        "target": {"position": 1},
        "true_plant": {"parameters": {"bias": 0.2}},
    }
    flight = run(plant, {"estimate": ["bias"]}, scenario)
    assert flight["tacho"] - flight["speed"] == pytest.approx(0.2)
    assert flight.metrics["final_bias_estimate"] == pytest.approx(0.2, abs=1e-3)
    assert flight.metrics["final_error"] < 0.01


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (
            {"outputs": ["speed"]},
            {"estimator": "ekf"},
            "estimator: the outputs .speed. cannot reveal position",
        ),
        ({"outputs": ["speed"]}, {}, "method: the outputs .speed. cannot reveal position"),
        (
            {"parameters": {"a": 1, "b": 2, "c": 3}},
            {"estimate": ["c"]},
            "estimate: .* cannot reveal c,",
        ),
        ({}, {"estimate": ["a", "b"]}, "estimate: .* cannot reveal a and b,"),
        ({}, {"estimate": ["speed"]}, "estimate.speed: unknown parameter"),
        (
            {},
            {"estimator": {"kind": "mhe", "initial": {"a": 1}}},
            "estimator.initial.a: unknown state",
        ),
        ({}, {"estimator": "ukf"}, 'estimator.kind: unknown kind "ukf"'),
    ],
)
def test_bad_input_names_the_key_and_the_cause(plant, controller, message):
    base = CART | {"parameters": {"a": 1, "b": 2}, "outputs": ["position"]}
    base["derivatives"] = {"position": "speed", "speed": "a * b * force"}
    with pytest.raises(ctrldesign.SpecError, match=message):
        problem(base | plant, controller)
