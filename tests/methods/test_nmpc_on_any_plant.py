import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctrldesign


def reactor(x, u):
    reaction = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 209.205 * reaction + 2.09205 * (u[0] - x[1])]


def cart_pole(x, u):
    sine, cosine = ca.sin(x[2]), ca.cos(x[2])
    cart = (u[0] - 2 * x[0] + 0.2 * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.2 * sine**2)
    return [x[1], cart, x[3], (9.81 * sine - cart * cosine) / 0.5]


# slope, input limits, sample time, duration, start, target: each is unstable and needs u != 0.
TEXTBOOK = {
    "stirred reactor": (reactor, [280, 320], 0.05, 10, [0.877, 324.5], [0.5, 350]),
    "leaning pendulum": (
        lambda x, u: [x[1], 9.81 * ca.sin(x[0]) - 0.1 * x[1] + u[0]],
        *([-8, 8], 0.02, 6, [0, 0], [0.5, 0]),
    ),
    "magnetic levitation": (
        lambda x, u: [x[1], 9.81 - 0.002 * u[0] ** 2 / x[0] ** 2],
        *([0, 3], 0.002, 1, [0.02, 0], [0.012, 0]),
    ),
    "van der Pol": (
        lambda x, u: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        *([-2, 2], 0.05, 15, [-1.5, 1], [0.5, 0]),
    ),
    "finite escape": (lambda x, u: [x[0] ** 2 + u[0]], [-4, 4], 0.05, 6, [-1], [1.5]),
    "sprung cart and pole": (cart_pole, [-10, 10], 0.02, 12, [0, 0, 0.2, 0], [1, 0, 0, 0]),
}


def problem_for(slope, limits, sample_time, duration, start, target, method="nmpc"):
    names = [f"x{i}" for i in range(len(start))]
    x, u = ca.SX.sym("x", len(start)), ca.SX.sym("u")
    function = ca.Function("f", [x, u], [ca.vertcat(*slope(x, u))])
    ends = [{"state": dict(zip(names, each, strict=True))} for each in (start, target)]
    return ctrldesign.Problem(
        ctrldesign.Equations(
            states=names, inputs=["u"], derivatives=function, limits={"u": limits}
        ),
        {method: {"method": method, "sample_time": sample_time}},
        {"go": ctrldesign.Scenario(duration=duration, initial=ends[0], target=ends[1])},
    )


def flown(controller, slope, start, target, duration):
    states, commands = [np.array(start, dtype=float)], []
    for t in np.arange(0, duration, controller.sample_time):
        commands.append(controller(t, states[-1], target=target))
        span = (0, controller.sample_time)
        step = solve_ivp(
            lambda _, x: slope(x, commands[-1]), span, states[-1], rtol=1e-9, atol=1e-11
        )
        states.append(step.y[:, -1])
    return np.array(states), np.array(commands)


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_default_nmpc_holds_an_unstable_set_point_without_offset(name):
    slope, limits, _, duration, start, target = TEXTBOOK[name]
    controller = problem_for(*TEXTBOOK[name]).design("nmpc")
    states, commands = flown(controller, slope, start, target, duration)
    assert abs(states[len(states) * 3 // 4 :] - target).max() < 2e-4
    assert limits[0] <= commands.min() <= commands.max() <= limits[1]
    assert controller.fallbacks == 0


def test_an_unknown_load_at_the_input_leaves_no_offset():
    slope, _, _, duration, start, target = TEXTBOOK["leaning pendulum"]
    controller = problem_for(*TEXTBOOK["leaning pendulum"]).design("nmpc")
    states, _ = flown(controller, lambda x, u: slope(x, u + 1.0), start, target, duration)
    assert abs(states[-1] - target).max() < 1e-6


def test_a_target_that_no_scenario_names_is_held_too():
    slope, _, _, duration, start, _ = TEXTBOOK["leaning pendulum"]
    controller = problem_for(*TEXTBOOK["leaning pendulum"]).design("nmpc")
    states, commands = flown(controller, slope, start, [-0.7, 0], duration)
    assert states[-1] == pytest.approx([-0.7, 0], abs=1e-6)
    assert commands[-1] == pytest.approx(9.81 * np.sin(0.7), abs=1e-5)


A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])


def double_integrator(limits, method="nmpc", **keys):
    plant = ctrldesign.Linear(A=A, B=B, sample_time=0.1, limits={"u1": [-1, 1], **limits})
    return ctrldesign.Problem(plant, {"c": {"method": method, "sample_time": 0.1, **keys}}).design(
        "c"
    )


def test_an_infeasible_start_gets_a_bounded_command_and_is_reported_at_every_such_step():
    controller, x, hopeless = double_integrator({"x1": [-np.inf, 0.5]}), np.array([2.0, 0]), 0
    for k in range(120):
        u = controller(0.1 * k, x)
        assert abs(u[0]) <= 1
        x = A @ x + B * u[0]
        hopeless += x[0] > 0.5 + 1e-6
    assert controller.limit_violations == hopeless > 10
    assert controller.fallbacks == 0
    assert abs(x).max() < 1e-3


def test_a_state_limit_holds_at_every_node_up_to_the_last():
    controller, x = double_integrator({"x2": [-np.inf, 0.2]}, horizon=5), np.zeros(2)
    for k in range(150):
        x = A @ x + B * controller(0.1 * k, x, target=[1, 0])[0]
        memory = controller._step.inputs["memory"][controller._control_step.memory.places.law]
        predicted = controller._control_step.law.step.__self__._memory.columns(memory).solution
        predicted = predicted[:10].reshape(5, 2)
        assert predicted[0] == pytest.approx(x, abs=1e-7)
        assert predicted[:, 1].max() <= 0.2 + 1e-7
    assert x == pytest.approx([1, 0], abs=1e-4)
    assert controller.limit_violations == controller.fallbacks == 0


@pytest.mark.parametrize("method", ["nmpc", "time_optimal"])
def test_a_position_sensor_alone_is_enough(method):
    plant = ctrldesign.Linear(A=[[0, 1], [0, 0]], B=[0, 1], C=[1, 0], limits={"u1": [-1, 1]})
    controller = ctrldesign.Problem(plant, {"c": {"method": method, "sample_time": 0.1}}).design(
        "c"
    )
    x = np.array([0.0, 0.3])
    for k in range(200):
        x = A @ x + B * controller(0.1 * k, x[:1], target=[2])[0]
    assert x == pytest.approx([2, 0], abs=1e-4)


def test_two_masses_move_in_their_published_minimum_time():
    plant = ctrldesign.Linear(
        A=[[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]],
        B=[0, 0, 1, 0],
        parameters={"k": 1},
        limits={"u1": [-1, 1]},
    )
    scenario = ctrldesign.Scenario(duration=8, target={"state": {"x2": 1}}, settle_within=1e-3)
    methods = {"fast": ctrldesign.TimeOptimal(sample_time=0.02)}
    metrics = ctrldesign.Problem(plant, methods, {"move": scenario}).run().runs[0].metrics
    assert metrics["minimum_time"] == pytest.approx(4.217867, rel=5e-4)
    assert 4.2 < metrics["settling_time"] < 4.217867 * 1.05


@pytest.mark.parametrize(
    ("slope", "limit", "sample_time", "target"),
    [
        (lambda x, u: [x[1], x[2], 200 * (u[0] - x[2])], 1, 0.1, [25, 0, 0]),
        (lambda x, u: cart_pole(x, u + 2 * x[0]), 10, 0.02, [10, 0, 0, 0]),
    ],
    ids=["a fast lag", "a long move of an unstable plant"],
)
@pytest.mark.slow
def test_time_optimal_flies_a_plan_that_is_hard_to_sample(slope, limit, sample_time, target):
    problem = problem_for(
        slope, [-limit, limit], sample_time, 14, [0] * len(target), target, "time_optimal"
    )
    results = problem.run()
    assert results.passed
    assert results.runs[0].metrics["settling_time"] < 1.15 * results.runs[0].metrics["minimum_time"]
