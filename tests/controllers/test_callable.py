"""What every attitude controller promises its caller."""

from functools import cache

import numpy as np
import pytest

import ctrldesign
from ctrldesign.methods.registry import METHODS
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import INERTIA, RIGID, START, WHEELS, designed, own_laws

NEED_MORE_SETTINGS = {"bdot", "boundary", "fuzzy", "mu"}
KINDS = [
    name
    for each in METHODS
    if (name := each.model_fields["method"].default) not in NEED_MORE_SETTINGS
]
OWN = own_laws(np.diag(INERTIA), 0.05)
AT_REST = np.eye(11)[3]
MOVING = np.concatenate([START, [0.002, 0.001, -0.003], [1, -2, 0.5, 0]])


@cache
def _designed(kind):
    keys = {"method": "nmpc", "guidance": "none"} if kind == "nmpc_plain" else {"method": kind}
    return designed(RIGID | {"wheels": WHEELS | {"max_momentum": 30}}, **keys, **OWN.get(kind, {}))


@pytest.fixture(params=[*KINDS, "nmpc_plain"])
def controller(request):
    _designed(request.param).reset()
    return _designed(request.param)


def test_at_rest_on_target_the_torque_is_zero(controller):
    y = np.concatenate([START, np.zeros(3), [2, -2, 2, -2]])
    for t in range(3):
        assert abs(controller(t, y, target=START)).max() < 1e-12
    assert controller.fallbacks == 0


@pytest.mark.parametrize("start", [START, [0.6, 0, 0.8, 0]])
def test_both_signs_of_a_quaternion_give_the_same_command(controller, start):
    def commands(signs, target_sign):
        controller.reset()
        ys = [np.concatenate([sign * np.array(start), np.zeros(7)]) for sign in signs]
        return np.array([controller(t, y, target=[0, 0, 0, target_sign]) for t, y in enumerate(ys)])

    plain = commands([1, 1, 1], 1)
    assert abs(plain).max() > 0
    assert np.array_equal(plain, commands([-1, 1, -1], 1))
    assert np.array_equal(plain, commands([1, -1, 1], -1))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0.0])
def test_an_unusable_measurement_gives_a_counted_fallback(controller, bad):
    broken = np.concatenate([[bad] * 4, MOVING[4:]])
    commands = [controller(t, y) for t, y in enumerate([broken, MOVING, broken, MOVING])]
    assert abs(np.array(commands)).max() <= 0.6
    assert controller.fallbacks == 2


def test_an_absurd_rate_still_gives_a_command_within_the_limits(controller):
    y = np.concatenate([START, [1e200, -1e30, 5], [1e160, 0, 0, 0]])
    assert abs(np.array([controller(0, y), controller(1, y)])).max() <= 0.6


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": AT_REST[:7]},
        {"y": "level"},
        {"y": None},
        {"y": AT_REST, "health": [1, 1, 1]},
        {"y": AT_REST, "health": [1, 1, 2, np.nan]},
        {"y": AT_REST, "target": [0, 0, np.nan, 1]},
    ],
)
def test_an_argument_of_the_wrong_form_is_an_error(arguments):
    with pytest.raises(ctrldesign.Error):
        _designed("pd")(0, **arguments)


def test_a_saved_and_loaded_controller_flies_the_same(controller, tmp_path):
    controller.save(tmp_path / "it.ctrl")
    loaded = ctrldesign.load_controller(tmp_path / "it.ctrl")
    flights = [
        Vehicle(INERTIA).fly(each, START, 15, health=[1, 0, 1, 1]) for each in (controller, loaded)
    ]
    assert np.array_equal(flights[0].commands, flights[1].commands)
    assert abs(flights[0].commands).max() > 0.01
    assert not flights[0].commands[:, 1].any()


def test_it_follows_a_new_target_and_a_failure_in_flight(controller):
    second = attitude(-10, 5, 15)
    flight = Vehicle(INERTIA).fly(
        controller,
        START,
        500,
        target=lambda t: second if t >= 20 else None,
        health=lambda t: [1, 1, float(t < 30), 1],
    )
    assert flight.errors(second)[-1] < 0.1
    assert abs(flight.commands).max() <= 0.6
    assert abs(flight.measurements[:, 7:]).max() <= 30 + 1e-9


def test_each_design_is_a_callable_of_its_own():
    problem = ctrldesign.Problem(RIGID, {"pd": ctrldesign.Pd(sample_time="0.5 s")})
    one, other = problem.design("pd"), problem.design("pd")
    one(0, np.full(11, np.nan))
    assert (one.fallbacks, other.fallbacks) == (1, 0)


def test_a_linear_law_on_wheels_in_one_plane_has_no_design():
    flat = RIGID | {"wheels": {"axes": [[1, 0, 0], [0, 1, 0], [1, 1, 0]], "max_torque": 1}}
    with pytest.raises(ctrldesign.DesignError, match="one plane"):
        designed(flat, "lqr")
