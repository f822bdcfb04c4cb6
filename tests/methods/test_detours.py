"""Plants that reach their target only by a detour, under `nmpc` with no plan."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import ctrldesign
from ctrldesign.synthesis.detours import Detours
from tests.support.general import flown, problem
from tests.support.outside import Vehicle
from tests.support.vehicles import (
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    RIGID,
    SENSORS,
    START,
    designed,
    health,
    least_time,
    random_case,
    run,
)

slow = pytest.mark.slow
WEIGHTS = {"attitude": 1000, "rate": 1e5, "torque": 1}
LONG = {"guidance": "none", "horizon": 30, "prediction_step": 5, "weight_growth": 1.3}
# IPOPT, converged at every sample of the same problem, is within 0.1 deg from these times on.
BY_IPOPT = {(1, 2): 136, (1, 3): 192, (1, 4): 164, (2, 3): 101, (2, 4): 123, (3, 4): 150}


def equations(inputs, **derivatives):
    limits = {name: [-1, 1] for name in inputs}
    names = {"states": list(derivatives), "inputs": inputs}
    return {"kind": "equations", **names, "limits": limits, "derivatives": derivatives}


ROBOT = equations(
    ["speed", "turn"], x="speed * cos(heading)", y="speed * sin(heading)", heading="turn"
) | {"limits": {"speed": [-0.6, 0.6], "turn": [-0.785, 0.785]}}
BROCKETT = equations(["u", "v"], a="u", b="v", c="a * v - b * u")


def driving(x, u):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


@pytest.mark.parametrize(
    ("plant", "count"),
    [
        (ROBOT, 1),
        (BROCKETT, 1),
        (equations(["u", "v"], a="u", b="v", c="b * u", d="c * u"), 2),
        (equations(["u", "v"], a="u", b="v", c="a * b"), 1),
        (equations(["u"], a="u", b="a^2"), 0),
        (equations(["u", "v"], a="u + a * b", b="v", c="(u + a * b) * b + a * v"), 0),
        (equations(["u"], a="u", b="-b + a^3"), 0),
        (equations(["u"], a="u", b="sin(a)"), 0),
    ],
    ids=[
        "robot",
        "Brockett",
        "chained",
        "Euler",
        "one way",
        "conserved",
        "decaying",
        "first order",
    ],
)
def test_a_detour_moves_as_many_directions_as_the_lie_brackets_say(plant, count):
    built = ctrldesign.Equations(**plant).build()
    every = np.ones(len(built.inputs))
    assert len(Detours(built, built.rest_state, 0 * every, every, 0.1).directions) == count


def test_a_wheeled_robot_parks_with_its_defaults_and_no_one_says_that_it_cannot(
    quick_compiler, tmp_path
):
    ends = {"initial": {"x": 0, "y": 0, "heading": 0}, "target": {"x": 1.5, "y": 1.5, "heading": 0}}
    requirement = {"metric": "final_error", "max": 0.05}
    results = problem(ROBOT, {"sample_time": 0.2}, ends | {"duration": 20}, [requirement]).run()
    notes = " ".join(results.designs["c"].evidence.notes)
    assert results.passed
    assert "no input moves y to first order, but a detour does" in notes
    results.write(tmp_path, report=False)
    said = (tmp_path / "results.json").read_text()
    assert "can move" not in said
    assert "No tracked output" not in said


@slow
@pytest.mark.parametrize("heading", [0, 0.01, 1])
def test_a_robot_at_rest_beside_its_target_leaves_that_saddle(heading, quick_compiler):
    target = np.array([0, 0, heading])
    beside = target + np.array([-np.sin(heading), np.cos(heading), 0])
    ends = {
        key: dict(zip(ROBOT["states"], each.tolist(), strict=True))
        for key, each in [("initial", beside), ("target", target)]
    }
    controller = problem(ROBOT, {"sample_time": 0.2}, ends).design("c")
    for _ in range(40):
        controller(0, target, target=target)
    states, _ = flown(controller, driving, beside, 100, target)
    assert states[-1] == pytest.approx(target, abs=0.01)


def test_brocketts_integrator_arrives_though_no_constant_input_moves_its_third_state(
    quick_compiler,
):
    controller = problem(BROCKETT, {"sample_time": 0.1}, {"initial": {"c": 1}}).design("c")

    def slope(x, u):
        return [u[0], u[1], x[0] * u[1] - x[1] * u[0]]

    states, _ = flown(controller, slope, [0, 0, 1], 100, [0, 0, 0])
    assert abs(states[-1]).max() < 0.02
    assert controller.fallbacks == 0


@slow
@pytest.mark.parametrize(
    ("limits", "settings"),
    [
        ({"u": [-2, 2], "v": [-3, 3]}, {"prediction_step": 0.2, "weight_growth": 1.5}),
        ({"u": [-1, 2], "v": [-2, 1]}, {}),
    ],
)
def test_brocketts_least_time_is_that_of_the_best_loop_that_encloses_the_area(
    limits, settings, quick_compiler
):
    """The velocities lie in a rectangle, so the loop is a diamond, flown along its corners."""
    flight = problem(BROCKETT | {"limits": limits}, settings, {"duration": 10, "initial": {"c": 1}})
    metrics = flight.run().runs[0].metrics
    (left, right), (down, up) = limits.values()
    corners = np.array([[right, up], [left, up], [left, down], [right, down]])

    def area(shares):
        x, y = np.cumsum(shares[:, None] * corners, axis=0).T
        return x @ np.roll(y, -1) - y @ np.roll(x, -1)

    closed = LinearConstraint(np.vstack([corners.T, np.ones(4)]), [0, 0, 1], [0, 0, 1])
    best = minimize(
        lambda each: -area(each), np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=closed
    )
    assert metrics["minimum_time"] == pytest.approx((-best.fun) ** -0.5, rel=0.01)
    assert metrics["final_error"] < 1e-3


@slow
def test_a_robot_that_reverses_slowly_still_parks(quick_compiler):
    plant = ROBOT | {"limits": {"speed": [-0.3, 1], "turn": [-1, 1]}}
    results = problem(plant, {}, {"duration": 15, "initial": {"y": 1}}).run()
    assert results.runs[0].metrics["final_error"] < 1e-3
    assert not any("unstable" in each for each in results.warnings)


def test_a_problem_that_is_typed_in_full_is_left_so_with_advice():
    evidence = (
        ctrldesign.Problem(
            RIGID,
            {"c": ctrldesign.Nmpc(sample_time=1, guidance="none", horizon=5, weights=WEIGHTS)},
        )
        ._designed("c")
        .evidence
    )
    assert "Give weight_growth and prediction_step" in " ".join(evidence.notes)
    assert "horizon for a detour" not in [each.name for each in evidence.scalings]


def test_with_three_axes_the_defaults_for_a_detour_change_no_command():
    default = designed(RIGID, guidance="none", horizon=10)
    plain = designed(RIGID, guidance="none", horizon=10, prediction_step=1, weight_growth=1)
    flights = [
        Vehicle(INERTIA).fly(each, START, 10, health=health([2])) for each in (default, plain)
    ]
    assert flights[0].commands == pytest.approx(flights[1].commands, abs=1e-6)


@slow
def test_every_pair_of_wheels_recovers_as_under_ipopt_and_then_does_not_chatter(compiler):
    controller = designed(RIGID, weights=WEIGHTS, **LONG)
    for failed, by_ipopt in BY_IPOPT.items():
        flight = Vehicle(INERTIA).fly(controller, START, 400, health=health(failed))
        assert flight.settling_time() == pytest.approx(by_ipopt, abs=5)
        assert abs(np.diff(flight.commands[250:], axis=0)).max() < 1e-3
        assert controller.fallbacks == 0
        wrong = Vehicle(INERTIA * [1.1, 0.9, 1]).fly(controller, START, 400, health=health(failed))
        assert wrong.settling_time() < 300


@slow
def test_a_flexible_mode_is_not_taken_for_a_drift(compiler):
    frequency, coupling = 2 * np.pi * 0.3, [5, 10, 12]
    modes = [{"frequency": "0.3 Hz", "damping": 0.005, "coupling": coupling}]
    controller = designed(RIGID | {"modes": modes}, guidance="none")
    vehicle = Vehicle(
        INERTIA, frequencies=np.array([1.1 * frequency]), coupling=np.array([coupling])
    )
    for failed in [(2, 4), (1, 3)]:
        flight = vehicle.fly(controller, START, 400, health=health(failed))
        assert flight.settling_time() <= 2.5 * MINIMUM_TIMES[failed]


@slow
def test_a_wheel_that_fails_in_the_slew_leaves_two_that_finish_it(compiler):
    controller = designed(RIGID, guidance="none")

    def working(t):  # the second fails before it has any momentum to keep
        return health([3, 4] if t >= 50 else [3])

    def target(t):
        return START if t >= 50 else [0, 0, 0, 1]

    flight = Vehicle(INERTIA).fly(controller, [0, 0, 0, 1], 400, target, working)
    assert flight.settling_time(START) < 50 + 2.5 * MINIMUM_TIMES[3, 4]


@slow
def test_with_noisy_sensors_the_defaults_settle_and_stay(compiler):
    settings = {"method": "nmpc", "sample_time": 1, "guidance": "none"}
    plant = RIGID | {"sensors": SENSORS}
    results = run(plant, settings, duration=500, initial=FROM_START, failure_counts=[2])
    for each in results.runs:
        assert each.metrics["settling_time"] < 2.5 * MINIMUM_TIMES[tuple(each.failed_wheels)]
    assert "No working actuator" not in repr([each.loop.notes for each in results.loops["it"]])


@slow
def test_a_cubesat_on_two_of_its_three_wheels_takes_under_two_and_a_half_least_times(compiler):
    inertia = np.diag([0.035, 0.033, 0.007])
    wheels = {"axes": np.eye(3), "max_torque": 2e-4, "max_momentum": 4e-3}
    plant = {"kind": "spacecraft", "inertia": inertia, "wheels": wheels}
    controller = designed(plant, sample_time=0.5, guidance="none")
    for failed in ([1], [2], [3]):
        floor = least_time(plant, START, [0, 0, 0, 1], failed, 0.5)
        flight = Vehicle(inertia, np.eye(3)).fly(
            controller, START, 4 * floor, health=health(failed, 3)
        )
        assert flight.settling_time() < 2.5 * floor


@slow
@pytest.mark.parametrize("seed", [101, 105, 111])
def test_with_defaults_any_vehicle_on_two_wheels_takes_under_two_and_a_half_least_times(
    seed, quick_compiler
):
    plant, outside, start, target, failed, sample_time = random_case(seed)
    floor = least_time(plant, start, target, failed, sample_time)
    controller = designed(plant, sample_time=sample_time, guidance="none")
    flight = outside.fly(controller, start, 3 * floor, target, health(failed, len(outside.axes)))
    assert flight.settling_time(target) < 2.5 * floor
    assert controller.fallbacks == 0
