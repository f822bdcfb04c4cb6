"""Dead times that are no whole number of samples, or very many."""

import control
import numpy as np
import pytest

from ctrldesign.analysis import robust_stability
from ctrldesign.analysis.exact_proof import ExactProof
from tests.support.general import problem, run
from tests.support.late_plant import exported_law, flown_late, radius, sampled_late

LQR = {"method": "lqr", "sample_time": 0.2}
LAG = {"kind": "linear", "numerator": [1], "denominator": [1, 2]}
A = np.array([[-1, 0.5, 0], [0, -0.5, 1], [0, -1, -0.8]])
B, C = np.array([[1, 0.2], [0, 0.3], [0.1, 1]]), np.eye(2, 3)
BOTH = {"y1": 1, "y2": -1}
PENDULUM = {"kind": "equations", "states": ["angle", "rate"], "inputs": ["u"]}
PENDULUM["derivatives"] = {"angle": "rate", "rate": "u - sin(angle) - rate * (1 + rate^2)"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def two_inputs(delays, **keys):
    late = dict(zip(["u1", "u2"], delays, strict=True))
    return {"kind": "linear", "A": A, "B": B, "C": C, "delays": late} | keys


@pytest.mark.parametrize("sample_time", [0.3, 0.01, slow(0.002)])
def test_a_lag_behind_two_seconds_of_dead_time_settles_at_any_sample_time(sample_time):
    """The plant's response is the sum of its responses to the steps in the command."""
    study = problem(
        LAG | {"delays": {"u1": 2}},
        LQR | {"sample_time": sample_time},
        {"duration": 15, "target": {"y1": 1}},
        [{"metric": "final_error", "max": 0.01}],
    )
    results = study.run()
    flight, loop = results.runs[0], results.loops["c"][0].loop
    steps = np.diff(flight["u1"], prepend=0)
    times = sample_time * np.arange(len(steps))
    response = -np.expm1(-2 * np.maximum(times - 2, 0)) / 2
    assert results.passed
    assert flight["y1"] == pytest.approx(np.convolve(steps, response)[: len(steps)], abs=1e-9)

    # The modified z-transform of 1 / (s + 2), behind a hold.
    whole, fraction = divmod(round(2 / sample_time, 9), 1)
    pole, newer = np.exp(-2 * sample_time), np.exp(-2 * (1 - fraction) * sample_time)
    law, z = exported_law(study.design("c")), np.exp(1j * loop.crossover * sample_time)
    plant = ((1 - newer) * z + newer - pole) / (2 * (z - pole) * z ** (whole + 1))
    opened = -plant * (law.C @ np.linalg.solve(z * np.eye(law.nstates) - law.A, law.B) + law.D)
    assert -opened.item() == pytest.approx(np.exp(1j * loop.figures["phase_margin"]), abs=1e-6)


@pytest.mark.parametrize(
    ("delays", "settings"),
    [
        ([0.53, 0.11], {}),
        ([0.07, 0], {"predictor": False}),
        slow([0.4, 0.95], {"method": "hinf"}),
        slow([0.25, 0.45], {"estimator": "ekf"}),
    ],
)
def test_runs_and_margins_are_those_of_the_exactly_sampled_plant(delays, settings):
    study = problem(two_inputs(delays), LQR | settings, {"duration": 6, "target": BOTH})
    results, controller = study.run(), study.design("c")
    controller.reset()
    states, _ = flown_late(
        controller, lambda x, u: A @ x + B @ u, [0, 0, 0], delays, 30, [1, -1], lambda x, _: C @ x
    )
    assert results.runs[0]["x2"] == pytest.approx(states[:, 1], abs=1e-9)

    loop, law = results.loops["c"][0].loop, exported_law(controller)

    def largest(gain=1, later=0):
        return radius(sampled_late(A, B * gain, C, np.add(delays, later), 0.2), law)

    assert loop.figures["decay_rate"] == pytest.approx(-np.log(largest()) / 0.2, rel=1e-6)
    for place, ways in [("together", [np.ones(2)]), ("actuators", np.eye(2))]:
        gain, delay = (loop.value(name, place) for name in ("gain_margin", "delay_margin"))
        for share in (0.995, 1.005):
            factors = [10 ** (sign * share * gain * way / 20) for way in ways for sign in (1, -1)]
            assert (max(map(largest, factors)) > 1) == (share > 1)
            if np.isfinite(delay):
                assert (max(largest(later=share * delay * way) for way in ways) > 1) == (share > 1)


def test_without_a_predictor_the_margins_are_python_control_s():
    study = problem(LAG | {"delays": {"u1": 0.13}}, LQR | {"predictor": False})
    opened = -sampled_late(-2, 1, 1, [0.13], 0.2) * exported_law(study.design("c"))
    frequencies = np.geomspace(0.01, 0.999 * np.pi / 0.2, 2000)
    gain, phase, *_ = control.stability_margins(control.frd(opened, frequencies))
    figures = study.run().loops["c"][0].loop.figures
    assert figures["gain_margin"] == pytest.approx(20 * np.log10(gain), rel=1e-3)
    assert figures["phase_margin"] == pytest.approx(np.radians(phase), rel=1e-3)


@pytest.mark.parametrize(
    ("delay", "settings"),
    [(0.07, {}), (1.13, {"estimator": "ekf"}), slow(0.53, {"estimator": "mhe"}), slow(20.53, {})],
)
def test_on_an_exact_model_the_commands_are_those_of_a_plant_without_dead_time(delay, settings):
    weights = {"state": {"x1": 10, "x2": 1, "x3": 1}, "input": {"u1": 1, "u2": 1}}

    def commands(delays):
        controller = problem(two_inputs(delays), LQR | settings | {"weights": weights}).design("c")
        case = (lambda x, u: A @ x + B @ u), [0, 0, 0], delays, int(delay / 0.2) + 20, [1, -1]
        return flown_late(controller, *case, lambda x, _: C @ x)[1]

    assert commands([delay, delay]) == pytest.approx(commands([0, 0]), abs=1e-6)


@pytest.mark.parametrize("delay", [0.6 - 1e-10, 0.6 + 1e-10])
def test_a_dead_time_within_rounding_of_whole_samples_is_whole(delay):
    def outputs(delay):
        plant = LAG | {"numerator": [1, 1], "delays": {"u1": delay}}
        return run(plant, LQR, {"duration": 4, "target": {"y1": 1}})["y1"]

    assert outputs(delay) == pytest.approx(outputs(0.6), abs=1e-8)


@pytest.mark.parametrize("delay", [0.01, 0.5999])
def test_a_reading_holds_the_feedthrough_of_the_command_that_has_just_arrived(delay):
    plant = {"kind": "linear", "A": [-2], "B": [1], "C": [1], "D": [0.4], "delays": {"u1": delay}}
    flight = run(plant, LQR, {"duration": 4, "target": {"y1": 1}})
    arrived = np.append(np.zeros(int(delay / 0.2) + 1), flight["u1"])[:21]
    assert flight["y1"] == pytest.approx(flight["x1"] + 0.4 * arrived, abs=1e-9)


@pytest.mark.parametrize(("outputs", "method"), [({}, "lqr"), slow({"outputs": ["angle"]}, "nmpc")])
def test_a_nonlinear_plant_is_flown_as_scipy_flies_it_and_a_load_leaves_no_offset(outputs, method):
    plant = PENDULUM | {"delays": {"u": 0.47}, "operating_point": {"angle": 0}} | outputs
    scenario = {"duration": 80, "target": {"angle": 0.8}, "disturbance": 0.2}
    study = problem(plant, LQR | {"method": method}, scenario)
    flight, controller = study.run().runs[0], study.design("c")
    controller.reset()
    seen = 1 if outputs else 2

    def slope(x, u):
        return [x[1], u[0] + 0.2 - np.sin(x[0]) - x[1] * (1 + x[1] ** 2)]

    target = [0.8, 0][:seen]
    states, _ = flown_late(controller, slope, [0, 0], [0.47], 25, target, lambda x, _: x[:seen])
    assert flight["angle"][:26] == pytest.approx(states[:, 0], abs=1e-6)
    assert flight.metrics["final_error"] < 1e-7


@pytest.mark.parametrize(
    "plant",
    [
        {"kind": "equations", "states": ["x1"], "inputs": ["u1"]}
        | {"updates": {"x1": "0.9 * x1 + u1"}},
        {"kind": "linear", "A": [0.9], "B": [1]},
    ],
)
def test_a_discrete_plant_s_dead_time_need_not_be_whole_samples_of_the_controller(plant):
    late = plant | {"sample_time": 0.1, "delays": {"u1": 0.7}}
    study = problem(late, LQR | {"sample_time": 0.3}, {"duration": 6.2, "target": {"x1": 1}})
    results = study.run()
    flight, states = results.runs[0], [0.0]
    for command in np.append(np.zeros(7), np.repeat(flight["u1"], 3))[:62]:
        states.append(0.9 * states[-1] + command)
    assert flight["x1"] == pytest.approx([*states[::3], states[-1]], abs=1e-12)
    assert flight.metrics["peak_x1"] == pytest.approx(max(states), abs=1e-12)

    pole = np.log(0.9) / 0.1
    sampled = sampled_late(pole, pole / (0.9 - 1), 1, [0.7], 0.3)
    law, margin = exported_law(study.design("c")), results.loops["c"][0].loop.figures["gain_margin"]
    assert radius(sampled * 10 ** (margin / 20), law) == pytest.approx(1, abs=1e-6)


def test_peaks_constraints_and_the_end_of_a_run_see_a_command_arrive_between_samples():
    """An integrator turns round just where a command of the other sign arrives."""
    plant = {"kind": "linear", "A": [0], "B": [1], "delays": {"u1": 0.37}}
    plant["constraints"] = ["x1 + 0.1 * u1 <= 9"]
    settings = LQR | {"predictor": False, "weights": {"state": {"x1": 4}, "input": {"u1": 1}}}
    flight = run(plant, settings, {"duration": 3.19, "target": {"x1": 1}})
    commands = flight["u1"][:15]
    arrivals = 0.37 + 0.2 * np.arange(16)
    corners = 0.2 * np.cumsum([0, *commands])
    assert corners.max() > flight["x1"].max() + 1e-4
    assert flight.metrics["peak_x1"] == pytest.approx(corners.max(), abs=1e-12)
    assert flight["x1"][-1] == pytest.approx(np.interp(3.19, arrivals, corners), abs=1e-12)
    highest = (np.maximum(corners[:-1], corners[1:]) + 0.1 * commands)[:-1].max()
    assert flight.metrics["constraint_margin"] == pytest.approx(9 - highest, abs=1e-12)


UNCERTAIN = {"kind": "linear", "A": [["-a"]], "B": [["b"]], "parameters": {"a": 0.5, "b": 1}}
UNCERTAIN["uncertainty"] = {"parameters": {"a": [0.3, 0.7], "b": [0.8, 1.2]}}
ROBUST = [{"metric": "stability_margin", "min": 1}]


def test_each_proof_ends_just_short_of_the_first_plant_that_is_lost(monkeypatch):
    """The fitted model proves the margin alone. The exact proof is then run with no search to stop it."""
    exact = []

    class SetAside:
        unstable = None

        def __init__(self, jacobians, middle, reach):
            exact.append(ExactProof(jacobians, middle, 2 * reach))

        def size(self, _):
            return 0.0

    monkeypatch.setattr(robust_stability, "ExactProof", SetAside)
    study = problem(UNCERTAIN | {"delays": {"u1": 1.3}}, LQR | {"sample_time": 0.5}, {}, ROBUST)
    found, law = study.run().loops["c"][0].loop.robustness, exported_law(study.design("c"))

    def largest(size):
        edges = [(i, j) for i in np.linspace(-size, size, 5) for j in (-size, size)]
        plants = (sampled_late(-0.5 - 0.2 * i, 1 + 0.2 * j, 1, [1.3], 0.5) for i, j in edges)
        return max(radius(each, law) for each in plants)

    assert not found.doubt
    for margin in (found.margin, exact[0].size(300)):
        assert largest(margin) < 1 < largest(1.03 * margin)


@pytest.mark.parametrize(
    ("samples", "metric", "reason"),
    [
        (251, "stability_margin", "the dead time is 251 samples, and a stability_margin is found"),
        (2001, "gain_margin", "the dead times hold 2001 commands, and at most 2000 are linearised"),
    ],
)
def test_a_figure_that_would_take_too_long_is_refused_with_the_reason(samples, metric, reason):
    plant = UNCERTAIN | {"delays": {"u1": 0.01 * samples}}
    required = [{"metric": metric, "min": 0.01}]
    results = problem(plant, LQR | {"sample_time": 0.01}, {}, required).run()
    assert not results.passed
    assert reason in results.loops["c"][0].loop.why_none(metric)
