"""With only `method` and `sample_time`, `lqr` and `nmpc` follow the plant and leave no offset."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.stats import ortho_group

import ctrldesign
from tests.support.fuzzing import seeds
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import run

BOTH = pytest.mark.parametrize("method", ["lqr", "nmpc"])


def random_plant(seed):
    """A chain of lags and damped pairs with a gain of about 1, its time scale, and if it is stable."""
    random = np.random.default_rng(seed)
    order, scale, stable = 1 + seed % 12, 10 ** random.uniform(-3.5, 3.5), seed % 5 < 3
    a, b, c = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
    while len(a) < order:
        rate = 10 ** random.uniform(-0.5, 0.5) if stable or len(a) else 0.1
        sign = 1 if stable or len(a) else -1
        if order - len(a) > 1 and random.random() < 0.4:
            own = rate * np.array([[0, 1], [-1, -2 * sign * random.uniform(0.1, 0.9)]])
            into, out = (
                np.array([0, rate]),
                np.array([1, random.uniform(-0.3, 1) * (random.random() < 0.4)]),
            )
        else:
            own, into, out = np.array([[-sign * rate]]), np.array([rate]), np.ones(1)
        count, a = len(a), block_diag(a, own)
        a[count:, :count] = np.outer(into, c)
        b, c = np.append(b, into * (count == 0)), np.append(np.zeros(count), out)
    return a / scale, b / scale, c, scale, stable


def disguised(a, b, c, seed):
    random = np.random.default_rng([seed, 1])
    n = len(a)
    turns = [ortho_group.rvs(n, random_state=random) if n > 1 else np.eye(1) for _ in range(2)]
    t = (
        np.diag(10 ** random.uniform(-3, 3, n))
        @ turns[0]
        @ np.diag(10 ** random.uniform(-1, 1, n))
        @ turns[1]
    )
    return t @ a @ np.linalg.inv(t), t @ b, c @ np.linalg.inv(t)


def designed(a, b, c, method, sample_time, **keys):
    plant = {"kind": "linear", "A": a, "B": b, "C": c, "outputs": ["y1"], **keys}
    step = {"duration": 10 * sample_time, "target": {"state": {"y1": 1}}}
    return ctrldesign.Problem(
        plant, {"it": {"method": method, "sample_time": sample_time}}, {"step": step}
    ).design("it")


def step_response(a, b, c, sample_time, samples, law, load=0.0, through=0.0):
    b = np.reshape(b, (len(a), -1))
    whole = expm(sample_time * np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]))[: len(a)]
    x, u, outputs = np.zeros(len(a)), np.zeros(b.shape[1]), []
    for k in range(samples):
        outputs.append(c @ x + through * u.sum())
        u = law(k * sample_time, [outputs[-1]], [1.0])
        x = whole @ np.append(x, u + load)
    return np.array(outputs)


def settling(outputs):
    return np.flatnonzero(abs(outputs - 1) > 0.02)[-1] + 1


@BOTH
@pytest.mark.parametrize("seed", seeds(1, 18))
def test_any_realisation_gives_the_same_good_response(method, seed, request):
    if request.node.get_closest_marker("slow") and method == "nmpc":
        request.getfixturevalue("quick_compiler")
    a, b, c, scale, stable = random_plant(seed)
    dt, samples = scale / (5 if seed % 2 else 15), 1200 if seed % 2 else 3600
    plain, other = (
        step_response(a, b, c, dt, samples, designed(*each, method, dt))
        for each in [(a, b, c), disguised(a, b, c, seed)]
    )
    assert abs(plain - other).max() < 0.01
    assert abs(other[-1] - 1) < 1e-3
    if stable:
        constant = step_response(a, b, c, dt, 4 * samples, lambda *_: np.ones(1))
        assert settling(plain) <= settling(constant)
        assert plain.max() < 1.2


FOUR_LAGS = np.eye(4, k=1) - np.eye(4), np.eye(4)[3], np.eye(4)[0]


@BOTH
def test_four_lags_settle_no_later_than_under_a_constant_input_at_any_sample_time(method):
    times = [
        dt
        * settling(
            step_response(
                *FOUR_LAGS,
                dt,
                round(12 / dt),
                designed(*FOUR_LAGS, method, dt, limits={"u1": [-3, 3]}),
            )
        )
        for dt in (0.1, 0.01)
    ]
    assert max(times) < 9.1
    assert times[0] == pytest.approx(times[1], rel=0.1)


@BOTH
def test_a_slow_pole_and_zero_that_nearly_cancel_cause_no_overshoot(method):
    plant = np.array([[-1e4, -5427.4], [1, 0]]), np.array([1, 0]), np.array([1e4, 5427.4])
    outputs = step_response(*plant, 1e-5, 300, designed(*plant, method, 1e-5))
    assert outputs.max() < 1.01
    assert settling(outputs) <= 40


@BOTH
def test_an_integrator_that_the_output_does_not_show_is_named_and_left_free(method):
    plant = {"kind": "linear", "A": [[-1, 0], [1, 0]], "B": [1, 0], "C": [1, 0]}
    results = run(
        plant, {"method": method, "sample_time": 0.05}, duration=10, target={"state": {"y1": 1}}
    )
    assert results.runs[0].metrics["settling_time"] <= 3.9
    assert "hidden mode at 0, in x2" in " ".join(results.designs["it"].evidence.notes)


def test_the_terminal_cost_is_the_riccati_solution_however_short_the_sample():
    weights = {"state": {"x1": 1}, "input": {"u1": 1}}
    law = {"method": "nmpc", "sample_time": 0.001, "weights": weights}
    controller = ctrldesign.Problem({"kind": "linear", "A": [[0]], "B": [1]}, {"it": law}).design(
        "it"
    )
    assert controller(0, [1.0]) == pytest.approx(-1, rel=1e-3)


def test_the_observer_is_part_of_the_decay_rate():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1], "C": [1, 0]}
    start = {"initial": {"state": {"x2": 0.5}}, "target": {"state": {"y1": 1}}}
    results = run(
        plant,
        {"method": "nmpc", "sample_time": 0.1},
        [{"metric": "decay_rate", "min": 0}],
        duration=25,
        **start,
    )
    error = results.runs[0]["error"]
    assert results.requirements[0].worst == pytest.approx(
        np.log(error[120] / error[220]) / 10, rel=0.05
    )


@BOTH
@pytest.mark.parametrize("through", [0, 0.5, -0.2])
def test_a_steady_load_leaves_no_offset_with_only_the_output_measured(method, through):
    plant = np.array([[-1, 1], [0, -1]]), np.array([0, 1]), np.array([1, 0])
    controller = designed(*plant, method, 0.1, D=through, limits={"u1": [-5, 5]})
    assert step_response(*plant, 0.1, 900, controller, 0.5, through)[-1] == pytest.approx(
        1, abs=1e-6
    )


@BOTH
def test_two_inputs_share_the_work_alike_in_any_coordinates(method):
    a, b, c = np.array([[-1, 0.5], [0, -3]]), np.array([[1, 0], [1, 4]]), np.array([1, 1])
    plain, other = (
        step_response(a, b, c, 0.05, 400, designed(*each, method, 0.05), np.array([0.3, -0.1]))
        for each in [(a, b, c), disguised(a, b, c, 0)]
    )
    assert plain == pytest.approx(other, abs=1e-5)
    assert plain[-1] == pytest.approx(1, abs=1e-6)


@BOTH
def test_a_load_that_no_input_matches_leaves_no_offset_in_what_is_tracked(method):
    plant = {"kind": "linear", "A": [[-1, 1], [0, -1]], "B": [0, 1], "E": [1, 0], "tracked": ["x1"]}
    flown = run(
        plant,
        {"method": method, "sample_time": 0.1},
        duration=60,
        target={"state": {"x1": 1}},
        disturbance=[0.5],
    ).runs[0]
    assert (flown["x1"][-1], flown["x2"][-1]) == pytest.approx((1, 0.5), abs=1e-6)


@pytest.mark.parametrize("method", ["lqr", "hinf", "sliding_mode"])
@pytest.mark.parametrize("integral_time", [0.5, 5])
def test_any_integral_time_is_stable_on_a_resonant_plant_and_is_its_slowest_pole(
    method, integral_time
):
    plant = {"kind": "linear", "A": [[0, 1], [-39.5, -2.5]], "B": [0, 43.4], "C": [1, 0]}
    law = {"method": method, "sample_time": 0.05, "integral_time": integral_time}
    results = run(
        plant,
        law,
        [{"metric": "decay_rate", "min": 0}],
        duration=80,
        target={"state": {"y1": 1}},
        disturbance=[0.1],
    )
    assert results.runs[0].metrics["final_error"] < 1e-6
    assert results.requirements[0].worst == pytest.approx(1 / integral_time, rel=1e-3)


@pytest.mark.parametrize("method", ["lqr", "hinf", "nmpc", "time_optimal"])
def test_a_lag_behind_one_sample_of_delay_is_controlled(method):
    plant = {
        "kind": "linear",
        "sample_time": 1,
        "A": [[0.9, 0.1], [0, 0]],
        "B": [0, 1],
        "C": [1, 0],
        "limits": {"u1": [-2, 2]},
    }
    flown = run(
        plant, {"method": method, "sample_time": 1}, duration=150, target={"state": {"y1": 1}}
    ).runs[0]
    assert flown["x2"][1:] == pytest.approx(flown["u1"][:-1])
    assert flown.metrics["final_error"] < 1e-4
    # 2 (1 - 0.9^k) first reaches 1 at k = 7, and the delay adds a sample.
    assert flown.metrics["minimum_time"] == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"method": "lqr"}, {"method": "nmpc", "guidance": "none"}, {"method": "nmpc"}], ids=str
)
@pytest.mark.parametrize("more", [{}, {"sensors": {"delay": 1}}], ids=["prompt", "late"])
def test_a_steady_torque_leaves_a_spacecraft_no_offset(keys, more):
    plant = {
        "kind": "spacecraft",
        "inertia": [4, 6, 5],
        "torquers": {"max_torque": 0.2, "lag": 0.5 * bool(more)},
        **more,
    }
    flown = run(
        plant, {"sample_time": 0.5, **keys}, duration=300, disturbance=[0.002, 0, -0.001]
    ).runs[0]
    assert flown.metrics["final_error"] < 1e-4 * flown.metrics["peak_error"]


def test_default_lqr_removes_a_torque_in_another_simulator():
    inertia = np.diag([4.0, 6, 5])
    plant = {
        "kind": "spacecraft",
        "inertia": inertia,
        "wheels": {"layout": "orthogonal", "max_torque": 0.2},
    }
    controller = ctrldesign.Problem(plant, {"it": {"method": "lqr", "sample_time": 0.5}}).design(
        "it"
    )
    errors = (
        Vehicle(inertia, np.eye(3), torque=(0, 0, 0.002)).fly(controller, attitude(), 150).errors()
    )
    assert errors[-1] < 1e-4 * errors.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{"method": "nmpc"}, {"method": "nmpc", "guidance": "none"}, {"method": "time_optimal"}],
    ids=str,
)
def test_stored_momentum_in_orbit_causes_no_drift(keys):
    plant = {
        "kind": "spacecraft",
        "inertia": [591, 837, 909],
        "wheels": {"layout": "orthogonal", "max_torque": 0.14, "max_momentum": 50},
        "orbit": {"period": "113 min"},
    }
    flown = run(
        plant, {"sample_time": 1, **keys}, duration=500, initial={"wheel_momentum": [25, 0, 0]}
    ).runs[0]
    assert np.degrees(flown.metrics["peak_error"]) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pd", "lqr", "nmpc"])
def test_stated_friction_is_cancelled_also_where_a_wheel_reverses(method):
    wheels = {"layout": "pyramid", "elevation": "35 deg", "max_torque": 4e-3}
    start = {
        "initial": {"wheel_momentum": [2e-4, -1e-4, 0, 1e-4]},
        "disturbance": ["2e-6 * cos(0.01 * t)", 1e-6, 0],
    }
    rubbing, free = (
        run(
            {
                "kind": "spacecraft",
                "inertia": [0.007, 0.042, 0.042],
                "wheels": wheels | {"coulomb_friction": each},
            },
            {"method": method, "sample_time": 0.5, "guidance": "none"},
            duration=200,
            **start,
        ).runs[0]
        for each in (5e-5, 0)
    )
    assert (np.diff(np.sign(rubbing["wheel_momentum"][1:]), axis=0) != 0).any()
    assert rubbing["error"] == pytest.approx(free["error"], abs=1e-6)


def test_nmpc_keeps_a_cart_and_pole_within_its_limits():
    plant = {
        "kind": "linear",
        "A": [[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.81, 0, 0], [0, 65.4, 0, 0]],
        "B": [0, 0, 2, 20 / 3],
        "limits": {
            "x1": [-3, 10],
            "x2": [-2, 9],
            "x3": [-2.1, 8],
            "x4": [-2.5, 7],
            "u1": [-12, 10],
        },
    }
    metrics = (
        run(
            plant, {"method": "nmpc", "sample_time": 0.01}, duration=6, initial={"state": {"x1": 5}}
        )
        .runs[0]
        .metrics
    )
    assert metrics["minimum_time"] == pytest.approx(3.009, rel=1e-3)  # by a linear programme
    assert metrics["final_error"] < 1e-3
    assert metrics["limit_violations"] == 0


def test_a_slight_drag_beside_an_integrator_does_not_slow_the_loop():
    a, b, c = np.array([[0, 1], [0, -0.001]]), np.array([0, 1.0]), np.array([1.0, 0])
    assert settling(step_response(a, b, c, 0.1, 600, designed(a, b, c, "lqr", 0.1))) < 200
