"""Typed costs, weight matrices, constraints, rate limits and trees, against closed forms and IPOPT."""

import casadi as ca
import control
import numpy as np
import pytest

import ctrldesign
from ctrldesign.solvers.costs import Cost
from ctrldesign.symbolic.algebra import convexified
from tests.support.general import CART, first_input, flown, problem, run

FREE = CART | {"limits": {}}
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
PENDULUM = CART | {
    "parameters": {"gain": 1},
    "derivatives": {"position": "speed", "speed": "gain * force - sin(position)"},
}


def pendulum(gain=1.0):
    return lambda x, u: [x[1], gain * u[0] - ca.sin(x[0])]


def box(x, u, last, after):
    return [1 - u, u + 1]


@pytest.mark.parametrize("method", ["nmpc", "lqr"])
def test_weight_matrices_give_the_riccati_gain(method):
    plant = FREE | {"inputs": ["force", "push"]}
    plant["derivatives"] = {"position": "speed + push", "speed": "force"}
    q, r = [[2, 1], [1, 3]], [[1, 0.4], [0.4, 0.5]]
    controller = problem(plant, {"method": method, "weights": {"state": q, "input": r}}).design("c")
    gain = control.dlqr(A, np.hstack([B, [[0.1], [0]]]), q, r)[0]
    assert controller(0, [0.3, -0.2]) == pytest.approx(-gain @ [0.3, -0.2], rel=1e-5)


def test_a_weight_on_the_change_gives_the_riccati_gain_of_the_plant_with_its_last_input():
    weights = {
        "state": {"position": 2, "speed": 1},
        "input": {"force": 0.1},
        "input_change": {"force": 3},
    }
    controller = problem(
        FREE | {"initial_input": {"force": 0.7}}, {"weights": weights, "horizon": 4}
    ).design("c")
    a, b = np.block([[A, np.zeros((2, 1))], [np.zeros((1, 3))]]), np.vstack([B, [[1]]])
    gain = control.dlqr(a, b, np.diag([2, 1, 3]), 3.1, np.array([[0], [0], [-3.0]]))[0]
    assert controller(0, [0.3, -0.2]) == pytest.approx(-gain @ [0.3, -0.2, 0.7], rel=1e-5)


COSTS = {
    "squares": ("(position - 1)^2 + 0.1 * force^2", lambda x, u: (x[0] - 1) ** 2 + 0.1 * u**2),
    "crossed": (
        "position^2 + position * force + force^2 - speed",
        lambda x, u: x[0] ** 2 + x[0] * u + u**2 - x[1],
    ),
    "linear": ("-position", lambda x, u: -x[0]),
    "concave": ("cos(position) + 0.3 * force^2", lambda x, u: ca.cos(x[0]) + 0.3 * u**2),
    "flat far out": ("sqrt(0.01 + (position - 1)^2)", lambda x, u: ca.sqrt(0.01 + (x[0] - 1) ** 2)),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_first_command_is_ipopts(name):
    text, cost = COSTS[name]
    settings = {
        "cost": text,
        "final_cost": "speed^2",
        "horizon": 15,
        "weights": {"input_change": {"force": 5}},
    }
    ours = problem(PENDULUM, settings).design("c")(0, [0.4, 0.1])
    theirs = first_input(
        [pendulum()],
        [0.4, 0.1],
        0.1,
        15,
        lambda x, u, last, _: cost(x, u) + 5 * (u - last) ** 2,
        lambda x: x[1] ** 2,
        box,
    )
    assert abs(theirs) < 0.99
    assert ours == pytest.approx([theirs], abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["(position - 1)^2", "(position - 1)^2 + 1e-9 * position"])
@pytest.mark.parametrize("speed", [0.2, 0.47, 0.5])
def test_a_tree_with_constraints_and_rate_limits_gives_ipopts_first_command(cost, speed):
    plant = PENDULUM | {"constraints": ["speed^2 + 0.1 * position <= 0.3", "force * speed <= 0.3"]}
    plant |= {"rate_limits": {"force": [-6, 5]}, "initial_input": {"force": 0.4}}
    settings = {"cost": f"{cost} + 0.5 * force^2", "horizon": 12}
    settings["variations"] = [{"parameters": {"gain": each}} for each in (0.6, 1.5)]

    def rooms(x, u, last, after):
        typed = [0.3 - after[1] ** 2 - 0.1 * after[0], 0.3 - u * x[1], 0.3 - u * after[1]]
        return [*box(x, u, last, after), *typed, 0.5 - u + last, u - last + 0.6]

    slopes = [pendulum(each) for each in (1, 0.6, 1.5)]
    theirs = first_input(
        slopes,
        [0.1, speed],
        0.1,
        12,
        lambda x, u, *_: (x[0] - 1) ** 2 + 0.5 * u**2,
        lambda x: 0,
        rooms,
        last=0.4,
    )
    assert problem(plant, settings).design("c")(0, [0.1, speed]) == pytest.approx(
        [theirs], abs=2e-4
    )


def test_an_economic_cost_finds_the_published_steady_state_of_the_growth_model():
    """Grüne, Automatica 49, 2013: the best capital is (1 / 1.7)^(1 / -0.66) = 2.2344."""
    plant = {"kind": "equations", "states": ["capital"], "inputs": ["saving"], "sample_time": 1}
    plant |= {"updates": {"capital": "saving"}, "limits": {"saving": [0.1, 5]}}
    settings = {"sample_time": 1, "horizon": 15, "cost": "-log(5 * capital^0.34 - saving)"}
    flight = run(plant, settings, {"duration": 20, "initial": {"capital": 5}})
    assert flight.metrics["final_capital"] == pytest.approx(1.7 ** (1 / 0.66), rel=1e-4)
    capital, saving = flight["capital"][:-1], flight["saving"][:-1]
    assert flight.metrics["cost"] == pytest.approx(-np.log(5 * capital**0.34 - saving).sum())
    assert flight.metrics["final_error"] is None
    assert "error" not in flight.traces
    assert flight.metrics["solver_failures"] == 0


def test_a_cost_reads_the_target():
    settings = {"cost": "(position - target_position)^2 + 0.1 * speed^2 + 0.01 * force^2"}
    controller = problem(CART | {"tracked": ["position"]}, settings).design("c")
    states, _ = flown(controller, lambda x, u: [x[1], u[0]], [0, 0], 70, target=[0.7])
    assert states[-1] == pytest.approx([0.7, 0], abs=1e-4)


def test_an_obstacle_straight_ahead_is_passed():
    plant = {"kind": "equations", "states": ["x", "y"], "inputs": ["vx", "vy"]}
    plant |= {"derivatives": {"x": "vx", "y": "vy"}, "limits": {"vx": [-1, 1], "vy": [-1, 1]}}
    plant["constraints"] = ["(x - 1)^2 + y^2 >= 0.25"]
    controller = problem(plant, {}, {"target": {"x": 2, "y": 0}}).design("c")
    states, _ = flown(controller, lambda x, u: u, [0, 0], 60, target=[2, 0])
    assert np.hypot(states[:, 0] - 1, states[:, 1]).min() > 0.499
    assert states[-1] == pytest.approx([2, 0], abs=0.01)


def test_a_constraint_that_cannot_be_held_is_softened_counted_and_reported():
    """From a speed of 2, full braking takes 1 s to reach a speed of 1."""
    flight = run(
        CART | {"constraints": ["speed <= 1"]},
        {},
        {"duration": 3, "initial": {"speed": 2}, "target": {"position": 20}},
    )
    assert flight["force"][:10] == pytest.approx(-1)
    assert flight.metrics["limit_violations"] == 10
    assert flight.metrics["constraint_margin"] == pytest.approx(-1)
    assert flight.metrics["solver_failures"] == 0
    assert 'It breaks "speed <= 1" by up to 1.' in flight.notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "keeps"), [("nmpc", True), ("time_optimal", True), ("lqr", False)]
)
def test_constraints_and_rate_limits_are_judged_for_every_method(method, keeps):
    plant = CART | {"constraints": ["speed <= 0.4"], "rate_limits": {"force": [-1, 1]}}
    flight = run(plant, {"method": method}, {"duration": 12, "target": {"position": 2}})
    rate = abs(np.diff(flight["force"], prepend=0)).max() / 0.1
    assert flight.metrics["peak_force_rate"] == pytest.approx(rate)
    assert (rate < 1 + 1e-9) == keeps
    assert (flight.metrics["constraint_margin"] > -2e-3) == keeps
    assert keeps or flight.metrics["limit_violations"] > 5
    assert flight.metrics["final_error"] < 0.02
    # The speed takes 2 sqrt(0.4) to reach its limit, at a jerk of 1.
    assert flight.metrics["minimum_time"] == pytest.approx(2 / 0.4 + 2 * 0.4**0.5, rel=2e-3)


def test_a_constraint_is_judged_between_the_samples():
    """With no control, position = sin(pi t) is zero at every sample."""
    plant = CART | {"limits": {"force": [-1e-9, 1e-9]}, "constraints": ["position <= 0.9"]}
    plant["derivatives"] = {"position": "speed", "speed": "force - pi^2 * position"}
    flight = run(
        plant,
        {"cost": "force^2", "sample_time": 1, "horizon": 2},
        {"duration": 2, "initial": {"speed": np.pi}},
    )
    assert abs(flight["position"]).max() < 1e-6
    assert flight.metrics["constraint_margin"] == pytest.approx(-0.1, abs=0.015)
    assert flight.metrics["limit_violations"] == 1


@pytest.mark.slow
def test_a_weight_on_the_change_leaves_no_offset_under_a_load():
    scenario = {"duration": 25, "target": {"position": 1}, "disturbance": 0.2}
    results = problem(CART, {"weights": {"input_change": {"force": 2}}}, scenario).run()
    assert results.runs[0].metrics["final_error"] < 1e-4
    assert results.loops["c"][0].loop.stable


def test_a_cost_that_is_not_a_number_gives_a_counted_fallback_and_it_recovers():
    controller = problem(
        CART, {"cost": "position - log(position) + speed^2 + force^2"}, {"initial": {"position": 2}}
    ).design("c")
    good = controller(0, [2, 0])
    for k in range(3):
        assert abs(controller(k, [-1, 0])) <= 1
    assert controller.fallbacks == 3
    assert controller(4, [2, 0]) == pytest.approx(good, abs=1e-4)
    assert controller(5, [np.nan, 0]) == pytest.approx(good, abs=1e-4)
    assert controller.fallbacks == 4


@pytest.mark.slow
def test_the_evidence_gives_the_gap_to_the_converged_optimum():
    def gap(**settings):
        settings |= {"cost": "(position - 2)^2 + 0.01 * force^2", "horizon": 20}
        plant = PENDULUM | {"limits": {"force": [-30, 30]}}
        results = problem(plant, settings, {"initial": {"position": -1}}).run()
        (check,) = (each for each in results.designs["c"].evidence.checks if "Gap" in each.label)
        return check.value

    assert gap() < 1e-3
    assert gap(iterations=1, first_iterations=1) > 10 * gap()


def test_a_model_that_is_too_coarse_is_said():
    plant = CART | {"derivatives": {"position": "speed", "speed": "25 * (force - speed)"}}
    scenario = {"target": {"position": 0.5}}
    assert "too coarse" in run(plant, {"integration_steps": 1}, scenario).notes[0]
    assert not run(plant, {}, scenario).notes


def test_a_saved_controller_gives_the_same_commands(tmp_path):
    plant = PENDULUM | {"constraints": ["speed <= 0.3"], "rate_limits": {"force": [-np.inf, 4]}}
    plant |= {"outputs": {"height": "sin(position)"}, "noise": {"height": 1e-3}}
    settings = {
        "cost": "-height + force^2",
        "variations": [{"parameters": {"gain": 2}}],
        "horizon": 8,
    }
    controller = problem(plant, settings | {"estimator": "mhe", "estimate": ["gain"]}).design("c")
    controller.save(tmp_path / "c.ctrl")
    loaded = ctrldesign.load_controller(tmp_path / "c.ctrl")
    for y in (0.0, 0.002, 0.007):
        assert loaded(0, [y]).tolist() == controller(0, [y]).tolist()


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (
            {},
            {"cost": "postion^2"},
            r'c.cost: at character 1: unknown name "postion". Did you mean',
        ),
        ({}, {"final_cost": "force^2"}, "final_cost: the last node has no input"),
        ({}, {"cost": "__import__('os')"}, "cost: at character 1: unknown function"),
        (
            {"limits": {}},
            {"cost": "-position"},
            "cost: the cost is unbounded below: .* force grows",
        ),
        ({"limits": {"force": [-np.inf, 1]}}, {"cost": "force"}, "unbounded below: .* force falls"),
        (
            {"limits": {}, "inputs": ["force", "v"]},
            {"cost": "force^2 + v^2 - 3 * force * v"},
            "as force falls and v falls",
        ),
        ({"limits": {"force": [0, 1]}}, {"cost": "log(force)"}, "unbounded below, at force = 0"),
        (
            {"constraints": ["speed <= hieght"]},
            {},
            r"constraints\[1\]: at character 10: unknown name",
        ),
        ({"constraints": ["speed == 1"]}, {}, r"constraints\[1\]: expected an inequality"),
        (
            {"constraints": ["position <= 1", "gain >= 0"]},
            {},
            r"constraints\[2\]: no input can affect",
        ),
        (
            {"constraints": ["position <= -1"]},
            {},
            'target.state: at rest here, the plant breaks "position <= -1"',
        ),
        ({"rate_limits": {"speed": [-1, 1]}}, {}, 'rate_limits.speed: unknown input "speed"'),
        ({"rate_limits": {"force": [0.5, 1]}}, {}, "must be able to fall and to rise"),
        (
            {},
            {"variations": [{}] * 30, "horizon": 200},
            "variations: 31 branches of 200 samples are over",
        ),
        (
            {},
            {"variations": [{"parameters": {"gian": 1}}]},
            r"variations\[1\].parameters.gian: unknown",
        ),
        ({"delays": {"force": 0.2}}, {"variations": [{}]}, "variations: the state is carried over"),
        (
            {},
            {"weights": {"state": [[1, 2], [2, 1]]}},
            "weights.state: the matrix must be positive",
        ),
        (
            {},
            {"weights": {"state": [[1, 0], [1, 1]]}},
            "weights.state: the matrix must be symmetric",
        ),
        ({}, {"weights": {"input": [[1, 0], [0, 1]]}}, "weights.input: expected 1 rows of 1"),
        ({}, {"method": "lqr", "weights": {"input_change": {"force": 1}}}, 'only "nmpc" has this'),
        (
            {},
            {"cost": "force^2", "guidance": "minimum_time"},
            "guidance: a typed cost follows no plan",
        ),
    ],
)
def test_bad_input_names_the_key_and_the_cause(plant, controller, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        problem(PENDULUM | plant, controller, {"target": {"position": 0}})


def test_a_requirement_on_an_error_that_does_not_exist_is_refused():
    with pytest.raises(ctrldesign.SpecError, match='scenario "s" has no target'):
        problem(CART, {"cost": "-speed"}, {}, [{"metric": "final_error", "max": 1}])


@pytest.mark.parametrize(
    ("key", "value"),
    [("cost", "rate_x^2"), ("variations", [{}]), ("estimator", "ekf"), ("estimate", ["m"])],
)
def test_a_spacecraft_refuses_these_keys_with_the_reason(key, value):
    craft = {"kind": "spacecraft", "inertia": [4, 5, 6], "torquers": {"max_torque": 1}}
    with pytest.raises(ctrldesign.SpecError, match=f"{key}: only a linear or an equations plant"):
        problem(craft, {key: value})


def test_the_squares_of_a_cost_are_found_and_nothing_is_lost():
    x = ca.SX.sym("x", 2)
    whole = 3 * (x[0] ** 2 + (x[1] - 1) ** 2 / 4) - (x[0] * x[1]) ** 2 - (2 - ca.sin(x[0]) ** 2)
    cost = Cost.of(whole)
    assert cost.residuals.size1() == 3
    assert float(ca.Function("apart", [x], [cost.value - whole])([0.3, 0.8])) == pytest.approx(
        0, abs=1e-14
    )


def test_a_convexified_matrix_is_semidefinite_and_one_that_already_is_stays():
    symbols, random = ca.triu2symm(ca.SX.sym("h", ca.Sparsity.upper(4))), np.random.default_rng(0)
    entries = ca.vertcat(*ca.triu(symbols).nonzeros())
    mended = ca.Function("mended", [entries], [convexified(symbols, np.array([1, 2, 0.5, 1]))])
    for _ in range(50):
        root = random.normal(size=(4, 3))
        indefinite, definite = root @ np.diag([1, -1, 2]) @ root.T, root @ root.T
        assert np.linalg.eigvalsh(mended(indefinite[np.tril_indices(4)]).full()).min() > -1e-9
        assert mended(definite[np.tril_indices(4)]).full() == pytest.approx(definite, abs=1e-9)


def test_a_violation_that_is_only_locally_least_is_left_for_a_way_that_has_none():
    """From u = 0.1, the state's growth has a hump at 0.3 to cross before it falls at 1."""
    plant = {"kind": "equations", "states": ["x"], "inputs": ["u"], "initial_input": {"u": 0.1}}
    plant |= {
        "limits": {"u": [0, 1], "x": [-np.inf, 0]},
        "derivatives": {"x": "0.1 + 0.6 * u - u^2"},
    }
    controller = problem(plant, {"cost": "u^2", "horizon": 5}).design("c")
    assert controller(0, [0]) == pytest.approx([0.3 + 0.19**0.5], abs=1e-4)
    assert controller.limit_violations == 0
