"""A design's figures, against the callable flown in a simulator that is written apart."""

import json
from dataclasses import dataclass, field

import numpy as np
import pytest
from pypdf import PdfReader
from scipy.linalg import expm

import ctrldesign
from tests.support.vehicles import RIGID, WHEELS, run


@dataclass
class SmallMotions:
    """x' = A x + B u, read `late` samples late. `read` maps a state to the measurement."""

    a: np.ndarray
    b: np.ndarray
    read: object
    late: int = 0
    tracker_period: int = 1
    target: list = field(default_factory=lambda: None)

    def growth(self, controller, actuator, gain=1.0, delay=0.0, samples=1200):
        """The size of the late commands over that of earlier ones, with one actuator changed."""
        dt, (n, m) = controller.sample_time, self.b.shape
        whole, part = divmod(delay / dt, 1)
        early, later = (
            expm(share * dt * np.block([[self.a, self.b], [np.zeros((m, n + m))]]))[:n]
            for share in (part, 1 - part)
        )
        x, read, commands = np.zeros(n), [], [np.zeros(m)] * (int(whole) + 1)
        controller.reset()
        for k in range(samples):
            read.append(self.read(x))
            if k % self.tracker_period:
                read[-1][:4] = read[-2][:4]
            commands.append(controller(k * dt, read[max(k - self.late, 0)], self.target))
            for step, age in [(early, int(whole) + 2), (later, int(whole) + 1)]:
                u = commands[-1].copy()
                u[actuator] = gain * commands[-age][actuator]
                x = step @ np.append(x, u + 1e-10 * np.cos(k * np.arange(1, m + 1)) * (k < 30))
            if abs(commands[-1]).max() > 1e-5:
                return np.inf
        sizes = abs(np.array(commands[-samples:])).reshape(4, -1).max(axis=1)
        return sizes[3] / (sizes[2] + 1e-17)


def random_spacecraft(seed):
    random = np.random.default_rng(seed)
    inertia, dt = np.diag(random.uniform(20, 38, 3)), 0.25
    late, period = int(random.integers(0, 4)), int(random.integers(1, 5))
    lag, frequency, coupling = (
        random.uniform(0.1, 0.8),
        random.uniform(1.5, 4),
        random.uniform(-1.5, 1.5, 3),
    )
    axes = np.eye(3) + 0.2 * random.normal(size=(3, 3))
    axes = np.vstack([axes, np.ones(3)])[: 3 + seed % 2]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    plant = {
        "kind": "spacecraft",
        "inertia": inertia,
        "wheels": {"axes": axes, "max_torque": 0.2, "lag": lag},
        "modes": [{"frequency": f"{frequency} rad/s", "damping": 0.02, "coupling": coupling}],
        "sensors": {
            "delay": late * dt,
            "gyro": {"noise": 1e-5, "bias_drift": 1e-6},
            "star_tracker": {"noise": "5 arcsec", "period": period * dt},
        },
    }
    m = len(axes)  # the state is (angles, mode, their rates, wheel torques, momenta)
    mass = np.block([[inertia, coupling[:, None]], [coupling, 1]])
    a, b = np.zeros((8 + 2 * m, 8 + 2 * m)), np.zeros((8 + 2 * m, m))
    a[:4, 4:8], forces = np.eye(4), np.zeros((4, len(a)))
    forces[3, [3, 7]], forces[:3, 8 : 8 + m] = [-(frequency**2), -0.04 * frequency], axes.T
    a[4:8], b[8 : 8 + m] = np.linalg.solve(mass, forces), np.eye(m) / lag
    a[8:, 8 : 8 + m] = np.vstack([-np.eye(m) / lag, -np.eye(m)])

    def read(x):
        return np.concatenate([x[:3] / 2, [1], x[4:7], x[8 + m :]])

    methods = ["pd", "lqr", "hinf", "sliding_mode", "adaptive_robust", "noc", "nmpc"]
    law = {"method": methods[seed % 7], "sample_time": dt, "guidance": "none"}
    return plant, law, SmallMotions(a, b, read, late, period)


def random_linear(seed):
    random = np.random.default_rng(seed)
    n, m = int(random.integers(2, 6)), 1 + seed % 2
    a, b, c = (
        random.normal(size=(n, n)) - 0.8 * np.eye(n),
        random.normal(size=(n, m)),
        random.normal(size=(m, n)),
    )
    law = {"method": ["lqr", "nmpc", "hinf"][seed % 3], "sample_time": 0.1}
    return {"kind": "linear", "A": a, "B": b, "C": c}, law, SmallMotions(a, b, lambda x: c @ x)


def loop_of(plant, law, **scenario):
    (case,) = run(plant, law, duration=10 * law["sample_time"], **scenario).loops["it"]
    return case.loop


def figures(plant, law, **scenario):
    return loop_of(plant, law, **scenario).figures


def cases(make, quick, count):
    slow = [
        pytest.param(make, seed, marks=pytest.mark.slow)
        for seed in range(count)
        if seed not in quick
    ]
    return [*((make, seed) for seed in quick), *slow]


@pytest.mark.parametrize(
    ("make", "seed"), cases(random_spacecraft, [0], 14) + cases(random_linear, [0, 2], 12)
)
def test_the_callable_goes_unstable_within_5_per_cent_of_its_margins(make, seed, request):
    if request.node.get_closest_marker("slow"):
        request.getfixturevalue("quick_compiler")
    plant, law, outside = make(seed)
    loop, controller = loop_of(plant, law), ctrldesign.Problem(plant, {"it": law}).design("it")
    found = loop.margins_at["actuators"]
    actuators, factor = range(outside.b.shape[1]), 10 ** (found["gain_margin"] / 20)
    span = max(6 * found["delay_margin"], 5 / loop.figures["decay_rate"])
    samples = 4 * int(np.clip(span / law["sample_time"], 200, 1500))
    for share in (0.95, 1.05):
        changed = 1 + share * (factor - 1)
        gains = (
            outside.growth(controller, i, k, samples=samples)
            for i in actuators
            for k in (changed, 1 / changed)[
                : 1 + (factor < 5)
            ]  # a far weaker loop is too slow to judge
        )
        delays = (
            outside.growth(controller, i, delay=share * found["delay_margin"], samples=samples)
            for i in actuators
        )
        assert any(each > 1.01 for each in gains) == (share > 1)
        assert any(each > 1.01 for each in delays) == (share > 1)


def test_a_sampled_integrator_has_the_delay_margin_of_its_closed_form():
    """With a gain of g a sample and a delay of f samples, z^2 + (g (1 - f) - 1) z + g f = 0."""
    plant = {"kind": "linear", "A": [[0]], "B": [1]}
    law = {"method": "lqr", "sample_time": 1, "weights": {"state": {"x1": 1}, "input": {"u1": 1}}}
    g = (5**0.5 - 1) / 2
    found = figures(plant, law)
    assert found["gain_margin"] == pytest.approx(20 * np.log10(2 / g))
    assert found["decay_rate"] == pytest.approx(-np.log(1 - g))
    delay = found["delay_margin"]
    whole, f = int(delay), delay % 1
    roots = np.roots(np.polyadd([1, -1, *[0] * (whole + 1)], [g * (1 - f), g * f]))
    assert abs(roots).max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"orbit": {"altitude": "500 km"}}], ids=["free", "orbit"])
def test_the_wheels_momentum_is_no_pole(keys):
    law = {"method": "pd", "sample_time": 0.1, "bandwidth": "0.1 rad/s", "damping": 0.5}
    found = figures(RIGID | keys, law, initial={"wheel_momentum": [1, 2, -1, 3]})
    assert found["decay_rate"] == pytest.approx(0.05, rel=0.02)


def test_a_requirement_is_judged_on_the_worst_case_and_names_it():
    law = {"method": "pd", "sample_time": 1, "bandwidth": "0.1 rad/s"}
    scenarios = {
        "as_built": {"duration": 5},
        "light": {"duration": 5, "true_plant": {"inertia_scale": 0.5}},
    }
    limits = [
        {"metric": "gain_margin", "min": 18, "scenarios": each} for each in (None, ["as_built"])
    ]
    plant = RIGID | {"wheels": {"layout": "orthogonal", "max_torque": 1}}
    every, one = ctrldesign.Problem(plant, {"it": law}, scenarios, limits).run().requirements
    assert one.worst == pytest.approx(20 * np.log10(2 / 0.18))  # where the rate loop reaches z = -1
    assert every.worst == pytest.approx(one.worst - 20 * np.log10(2))
    assert (one.passed, every.passed, every.worst_case) == (True, False, "it: light")


@pytest.mark.parametrize("method", ["pd", "nmpc", "lqr", "time_optimal"])
def test_what_two_wheels_cannot_move_is_named_and_left_out(method):
    plant = RIGID | {"wheels": {"layout": "orthogonal", "max_torque": 1}}
    (case,) = run(plant, {"method": method, "sample_time": 1}, duration=3, failed_wheels=[3]).loops[
        "it"
    ]
    assert case.case == "case, wheel 3 failed"
    assert case.loop.figures["decay_rate"] > 0.005
    assert "yaw" in case.loop.notes[0]


def test_an_unstable_loop_fails_every_margin_and_is_said_to_be_so(tmp_path):
    law = {"method": "pd", "sample_time": 1, "bandwidth": "1.3 rad/s"}
    limits = [
        {"metric": name, "min": 0}
        for name in ("gain_margin", "phase_margin", "delay_margin", "disk_margin", "decay_rate")
    ]
    problem = ctrldesign.Problem(
        RIGID,
        {"it": law},
        {"hold": {"duration": 5}},
        [*limits, {"metric": "peak_sensitivity", "max": 1e9}],
    )
    with pytest.warns(RuntimeWarning, match="unstable"):
        problem.design("it")
    results = problem.run()
    assert not any(verdict.passed for verdict in results.requirements)
    results.write(tmp_path)
    assert "the loop is unstable" in PdfReader(tmp_path / "report.pdf").pages[0].extract_text()
    assert (
        json.loads((tmp_path / "results.json").read_text())["designs"]["it"]["loops"][0]["stable"]
        is False
    )


def test_a_growing_mode_that_no_input_reaches_makes_the_loop_unstable():
    plant = {"kind": "linear", "A": [[0.05, 0], [0, -1]], "B": [0, 1], "tracked": ["x2"]}
    (case,) = run(plant, {"method": "nmpc", "sample_time": 0.1}, duration=1).loops["it"]
    assert case.loop.figures["decay_rate"] == pytest.approx(-0.05)


def test_a_law_with_corners_says_that_it_has_no_linearisation():
    sets = {"error": {"sets": ["low", "high"], "centres": "[-1, 1] deg"}}
    law = {"method": "fuzzy", "sample_time": 1, "inputs": sets, "levels": {"H": 0.1}}
    law["rules"] = [{"rows": "error", "table": ["H", "-H"]}]
    (verdict,) = run(RIGID, law, [{"metric": "gain_margin", "min": 0}], duration=2).requirements
    assert (verdict.passed, verdict.worst_case) == (False, "it: case (no linearisation)")


@pytest.mark.parametrize("method", ["lqr", "hinf", pytest.param("nmpc", marks=pytest.mark.slow)])
def test_the_defaults_are_stable_behind_a_late_sensor_on_a_lightly_damped_vehicle(method):
    plant = {
        "kind": "spacecraft",
        "inertia": [31.38, 21.19, 35.7],
        "wheels": {"layout": "orthogonal", "max_torque": 0.1},
        "modes": [{"frequency": "0.4 Hz", "damping": 0.002, "coupling": [3.5, 0, 0]}],
        "sensors": {"delay": 0.75},
    }
    limits = [
        {"metric": "gain_margin", "min": 6},
        {"metric": "decay_rate", "min": 0.001},
        {"metric": "final_error", "max": "1e-4 deg"},
    ]
    start = {"attitude": {"roll": "0.2 deg"}}
    assert run(
        plant, {"method": method, "sample_time": 0.25}, limits, duration=300, initial=start
    ).passed


def test_a_lagging_torque_follows_its_exponential():
    plant = RIGID | {"wheels": WHEELS | {"lag": 0.4}}
    flown = run(
        plant,
        {"method": "pd", "sample_time": 1},
        duration=2,
        initial={"attitude": {"yaw": "9 deg"}},
    ).runs[0]
    assert flown["wheel_momentum"][1] == pytest.approx(
        -flown["torque"][0] * (1 - 0.4 * (1 - np.exp(-2.5)))
    )
    system = ctrldesign.Problem(plant).plant.linearize()
    assert np.sort(system.poles().real)[:4] == pytest.approx(-2.5)


@pytest.mark.parametrize("second_row", [[10, 0, -9, 2], [100, 0, -90, 20]])
def test_gamma_is_the_norm_of_the_weighted_sensitivities_in_the_users_units(second_row):
    """Skogestad and Postlethwaite's example 3.8, and the same with one output in other units."""
    import control

    a = [[-1, 0, 0, 0], [0, -1, 0, 0], [5, 0, -5, 0], [0, 5, 0, -5]]
    plant = {"kind": "linear", "A": a, "B": np.eye(4, 2), "C": [[0, 0, 1, 1], second_row]}
    law = {
        "method": "hinf",
        "sample_time": 0.01,
        "bandwidth": "0.25 rad/s",
        "peak": 1.5,
        "effort": 1,
        "tolerance": 0.002,
    }
    problem = ctrldesign.Problem(plant, {"it": law})
    g, k = control.c2d(problem.plant.linearize(), 0.01), problem.design("it").state_space()
    sizes = []
    for w in np.geomspace(1e-6, 300, 500):
        z = np.exp(0.01j * w)
        s = np.linalg.inv(np.eye(2) - g(z) @ k(z))
        sizes.append(
            np.linalg.norm(np.vstack([(1j * w / 1.5 + 0.25) / (1j * w + 0.25e-4) * s, k(z) @ s]), 2)
        )
    gamma = figures(plant, law)["gamma"]
    assert gamma == pytest.approx(max(sizes), rel=2e-3)
    assert gamma == pytest.approx(2.8 if second_row[0] == 10 else 2.5, rel=0.01)


def test_a_fault_that_the_controller_does_not_know_of_is_analysed_as_unknown():
    """Three wheels on the body's axes: at a quarter of their strength, each loop has 12 dB more room."""
    plant = RIGID | {"wheels": {"axes": np.eye(3), "max_torque": 0.6}}
    faults = [{"wheel": wheel, "kind": "weakened", "strength": 0.25} for wheel in (1, 2, 3)]
    law = {"method": "pd", "sample_time": 1, "bandwidth": "0.1 rad/s"}
    margins = [
        run(
            plant,
            law,
            [{"metric": "gain_margin", "min": 0}],
            duration=5,
            faults=faults,
            announced=told,
        )
        .requirements[0]
        .worst
        for told in (True, False)
    ]
    assert margins[1] - margins[0] == pytest.approx(20 * np.log10(4), abs=0.01)
