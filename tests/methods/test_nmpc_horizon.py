"""Coarse nodes, growing weights and held inputs, against problems that are solved apart."""

import re

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.general import CART, flown, problem, rk4, run, solved
from tests.support.outside import PYRAMID, Vehicle, attitude
from tests.support.vehicles import INERTIA, MINIMUM_TIMES, RIGID, START, WHEELS, designed, health

A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.0]])
Q, R = np.diag([3.0, 0.5]), 0.2
SPRINGS = {
    "linear": {"kind": "linear", "A": A, "B": B},
    "equations": {
        "kind": "equations",
        "states": ["x1", "x2"],
        "inputs": ["u1"],
        "derivatives": {"x1": "x2", "x2": "u1 - 2 * x1 - 0.3 * x2"},
    },
}
WEIGHTS = {"state": {"x1": 3, "x2": 0.5}, "input": {"u1": R}}
GRIDS = [
    {"prediction_step": 0.5},
    {"weight_growth": 1.4},
    {"control_horizon": 2},
    {"prediction_step": 0.3, "weight_growth": 0.8, "control_horizon": 3},
]
STUDY = {"attitude": 1000, "rate": 1e5, "torque": 1}


def least_squares_input(a, b, start, horizon, q, r, last, growth=1, moves=None):
    """The first of the inputs that minimise the whole cost, as one dense problem."""
    moves, m = moves or horizon, b.shape[1]
    free, forced = np.array(start, dtype=float), np.zeros((len(a), m * moves))
    hessian, gradient = np.zeros((m * moves, m * moves)), np.zeros(m * moves)
    for k in range(horizon):
        picked = np.eye(m, m * moves, m * min(k, moves - 1))
        free, forced = a @ free, a @ forced + b @ picked
        weights = last if k == horizon - 1 else growth ** (k + 1) * q
        hessian += forced.T @ weights @ forced + r * picked.T @ picked
        gradient += forced.T @ weights @ free
    return -np.linalg.solve(hessian, gradient)[:m]


@pytest.mark.parametrize("kind", SPRINGS)
@pytest.mark.parametrize("terminal", ["stage", "riccati"])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: "-".join(grid))
def test_the_first_command_is_that_of_the_dense_least_squares_problem(kind, terminal, grid):
    settings = {"horizon": 8, "weights": WEIGHTS, "terminal_cost": terminal} | grid
    controller = problem(SPRINGS[kind], settings).design("c")
    growth = grid.get("weight_growth", 1)
    a, b, *_ = cont2discrete((A, B, np.eye(2), 0), grid.get("prediction_step", 0.1))
    last = growth**8 * Q
    if terminal == "riccati":
        last = solve_discrete_are(a, b, last, R)
    wanted = least_squares_input(
        a, b, [1, -0.5], 8, Q, R, last, growth, grid.get("control_horizon")
    )
    assert controller(0, [1, -0.5]) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("kind", SPRINGS)
def test_a_load_that_enters_beside_the_input_leaves_no_offset(kind):
    plant = SPRINGS[kind] | ({"C": [1, 0]} if kind == "linear" else {"outputs": {"y1": "x1"}})
    settings = {"horizon": 8, "weights": WEIGHTS, "terminal_cost": "stage"} | GRIDS[-1]
    controller = problem(plant, settings, {"target": {"y1": 0}}).design("c")
    states, _ = flown(
        controller, lambda x, u: A @ x + B @ u + [0.1, 0], [0, 0], 700, measure=lambda x: x[:1]
    )
    assert abs(states[:, 0]).max() > 0.01
    assert abs(states[-1, 0]) < 1e-4


@pytest.mark.parametrize("method", ["nmpc", "noc"])
def test_near_rest_a_spacecrafts_law_is_the_finite_horizon_regulator(method):
    keys = {"horizon": 12, "prediction_step": 4, "weight_growth": 1.3, "weights": STUDY}
    controller = designed(RIGID, method, guidance="none", **keys)
    effect = np.vstack([np.zeros((3, 4)), np.linalg.solve(INERTIA, PYRAMID.T)])
    a, b, *_ = cont2discrete((np.eye(6, k=3), effect, np.eye(6), 0), 4)
    x, q = 1e-5 * np.array([1, -2, 3, 0.4, 0.1, -0.2]), np.diag(np.repeat([1000, 1e5], 3))
    y = np.concatenate([x[:3] / 2, [1], x[3:], np.zeros(4)])
    wanted = least_squares_input(a, b, x, 12, q, 1, 1.3**12 * q, 1.3)
    assert controller(0, y) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [10, 3])
def test_far_from_rest_a_spacecrafts_first_command_is_ipopts(moves):
    def slope(x, u):
        q, w, h = x[:4], x[4:7], x[7:]
        turning = ca.vertcat(q[3] * w + ca.cross(q[:3], w), -ca.dot(q[:3], w)) / 2
        torque = PYRAMID.T @ u - ca.cross(w, INERTIA @ w + PYRAMID.T @ h)
        return ca.vertcat(turning, np.linalg.inv(INERTIA) @ torque, -u)

    state, command = ca.SX.sym("x", 11), ca.SX.sym("u", 4)
    node = ca.Function("node", [state, command], [rk4(lambda x: slope(x, command), state, 8)])
    start = np.concatenate([attitude(40, -15, 25), [0.01, 0, -0.005], [6, -3, 2, 5]])
    opti, x, cost = ca.Opti(), start, 0
    inputs = opti.variable(4, moves)
    for k in range(10):
        u = inputs[:, min(k, moves - 1)]
        x = node(x, u)
        cost += 1.2 ** (k + 1) * (40 * ca.sumsqr(x[:3]) + 1e3 * ca.sumsqr(x[4:7])) + 20 * ca.sumsqr(
            u
        )
        opti.subject_to(opti.bounded(-9, x[7:], 9))
    opti.subject_to(opti.bounded(-0.6, ca.vec(inputs), 0.6))
    wanted = solved(opti, cost).value(inputs)[:, 0]
    controller = designed(
        RIGID | {"wheels": WHEELS | {"max_momentum": 9}},
        guidance="none",
        horizon=10,
        prediction_step=8,
        weight_growth=1.2,
        control_horizon=moves,
        weights={"attitude": 10, "rate": 1e3, "torque": 20},
    )
    assert (abs(wanted) < 0.59).any()
    assert controller(0, start) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_with_coarse_nodes_it_still_flies_a_plans_own_commands(quick_compiler):
    controller = designed(
        RIGID, prediction_step=4, horizon=10, weight_growth=1.2, control_horizon=5
    )
    flight = Vehicle(INERTIA).fly(controller, START, 130, health=health([3, 4]))
    assert flight.settling_time() < 1.05 * MINIMUM_TIMES[3, 4]


@pytest.mark.slow
def test_with_coarse_nodes_it_follows_a_moving_target_without_lag(quick_compiler):
    rate = np.array([0.002, -0.004, 0.003])

    def target(t):
        return Rotation.from_rotvec(rate * t).as_quat()

    controller = designed(RIGID, guidance="none", prediction_step=5, horizon=10, weights=STUDY)
    flight = Vehicle(INERTIA).fly(controller, target(0), 250, target, target_rate=rate)
    assert flight.errors(target)[-1] < 0.005


@pytest.mark.slow
def test_a_control_horizon_brings_an_economic_pendulum_to_rest_upright():
    """IPOPT on the same cost rests at 180 deg with no torque. With every move free it chatters."""
    plant = {
        "kind": "equations",
        "states": ["angle", "speed"],
        "inputs": ["torque"],
        "parameters": {"friction": 4},
        "limits": {"torque": [-1.5, 1.5]},
        "outputs": {"degrees": "180 / pi * angle"},
        "constraints": ["torque * speed <= 3"],
        "derivatives": {
            "angle": "speed",
            "speed": "torque / 0.048 - 24.5 * sin(angle) - friction * speed",
        },
    }
    settings = {
        "horizon": 20,
        "control_horizon": 2,
        "cost": "0.5 * (degrees - target_degrees)^2 + 350 * torque * speed",
        "weights": {"input_change": {"torque": 2.5}},
        "estimator": {"kind": "ekf", "initial": {"angle": 0, "speed": 0}},
    }
    scenario = {"duration": 6, "initial": {"angle": 0, "speed": 0}, "target": {"degrees": 180}}
    flight = run(plant, settings, scenario | {"true_plant": {"parameters": {"friction": 5}}})
    assert flight.metrics["final_error"] < 0.1
    assert abs(flight["torque"][-10:]).max() < 1e-3


@pytest.mark.parametrize(
    ("settings", "key", "offered"),
    [
        ({"prediction_step": 0.25}, "prediction_step", r"Give (0\.2) "),
        ({"prediction_step": 0.03}, "prediction_step", r"Give (0\.1)\b"),
        ({"prediction_step": 1e6}, "prediction_step", r"at most ([\d.]+\d)"),
        ({"prediction_step": 5, "guidance": "minimum_time"}, "prediction_step", r"at most (\d+)"),
        ({"weight_growth": 1e20, "horizon": 30}, "weight_growth", r"at most ([\d.]+\d)"),
        ({"weight_growth": 2}, "weight_growth", r"at most ([\d.]+\d)"),
        ({"weight_growth": 0.01, "horizon": 30}, "weight_growth", r"at least ([\d.]+\d)"),
        ({"control_horizon": 21, "horizon": 20}, "control_horizon", r"at most (\d+)"),
    ],
)
def test_a_bad_grid_is_refused_with_a_value_that_works(settings, key, offered):
    with pytest.raises(ctrldesign.SpecError, match=key) as refusal:
        problem(CART, settings)
    value = re.search(offered, str(refusal.value))[1]
    problem(CART, settings | {key: int(value) if key == "control_horizon" else float(value)})


def test_a_step_in_which_an_unstable_plant_runs_away_is_refused_for_its_time_constant():
    plant = {"kind": "linear", "A": [[0.5]], "B": [1]}
    with pytest.raises(ctrldesign.SpecError, match=r"Give at most 2\b"):
        problem(plant, {"prediction_step": 1e6})


@pytest.mark.parametrize("method", ["nmpc", "noc"])
def test_torquers_act_as_wheels_along_their_axes_do_from_rest(method):
    keys = {"guidance": "none", "horizon": 8, "prediction_step": 2, "weight_growth": 1.2}
    keys["weights"] = {"attitude": 10, "rate": 100, "torque": 1}
    body, near = {"kind": "spacecraft", "inertia": INERTIA}, attitude(0.01, -0.02, 0.01)
    on_wheels = designed(body | {"wheels": {"axes": np.eye(3), "max_torque": 1}}, method, **keys)
    on_torquers = designed(body | {"torquers": {"max_torque": 1}}, method, **keys)
    wanted = on_wheels(0, np.r_[near, np.zeros(6)])
    assert on_torquers(0, np.r_[near, np.zeros(3)]) == pytest.approx(wanted, rel=1e-3)


def test_under_the_largest_growth_that_is_offered_a_state_limit_still_holds():
    cart = CART | {"limits": {"force": [-1, 1], "speed": [-0.5, 0.5]}}
    settings = {"horizon": 30, "weight_growth": 2.511, "prediction_step": 0.3}
    metrics = run(cart, settings, {"duration": 4, "target": {"position": 20}}).metrics
    assert metrics["final_error"] == pytest.approx(20 - 0.5 * 4 + 0.5**2 / 2, abs=0.05)
    assert metrics["solver_failures"] == metrics["limit_violations"] == 0


def test_a_typed_cost_does_not_grow():
    with pytest.raises(ctrldesign.SpecError, match="not a typed cost"):
        problem(CART, {"cost": "position^2 + force^2", "weight_growth": 1.2})


def test_noc_takes_a_step_only_with_a_horizon():
    with pytest.raises(ctrldesign.SpecError, match="horizon = 30"):
        designed(RIGID, "noc", prediction_step=5)


def test_a_solver_that_fails_has_no_gap_to_the_optimum():
    cost = "sqrt(position) + force^2"
    failing = problem(CART, {"cost": cost}, {"initial": {"position": 1, "speed": -50}})
    metrics = failing.run().runs[0].metrics
    assert metrics["solver_failures"] > 0
    assert metrics["optimality_gap"] is None


def test_a_solve_that_overflows_gives_a_command_within_limits_and_is_counted():
    controller = designed(RIGID, guidance="none", horizon=6, prediction_step=5, weight_growth=1.3)
    wild = np.concatenate([START, [1e40, -1e40, 1e40], np.zeros(4)])
    assert (abs(controller(0, wild, health=health([3, 4]))) <= 0.6).all()
    assert controller.fallbacks == 1
