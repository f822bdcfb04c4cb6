"""Magnetorquers and thrusters under any law, against the textbook's formulas and a linear programme."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import linprog

import ctrldesign
from ctrldesign.plants.spacecraft.outside_actuators import ThrusterSet
from ctrldesign.plants.spacecraft.thruster_selection import shares_for
from tests.support.low_orbit import HUB, IMAGER, ORBIT, RODS, THRUSTERS, WHEELS, wheels_along
from tests.support.outside import attitude
from tests.support.vehicles import designed

# A law of the attitude alone has a torque that is easy to know. It is never flown.
pytestmark = pytest.mark.filterwarnings("ignore:.*the loop is unstable")

ORBIT_RATE = 2 * np.pi / 5738.99
FIELD = np.array([2e-5, -1e-5, 3e-5])
_C, _S = np.cos(np.radians(35)), np.sin(np.radians(35))
AXES = np.array([[_C, 0, _S], [0, _C, _S], [-_C, 0, _S], [0, -_C, _S]]).T
THRUSTER_TORQUES = np.array(
    [each["force"] * np.cross(each["position"], each["direction"]) for each in THRUSTERS]
).T
PROBE = HUB | {"wheels": WHEELS, "thrusters": THRUSTERS}
PROPORTIONAL = {"method": "pid", "sample_time": 1, "kp": 0.1}  # its torque is -0.1 * 2 q_v


@cache
def _with_rods():
    return designed(IMAGER, **PROPORTIONAL)


@pytest.fixture
def with_rods():
    _with_rods().reset()
    return _with_rods()


def at_nadir(momenta, turn=(0, 0, 0, 1)):
    return np.concatenate([turn, [0, -ORBIT_RATE, 0], momenta, FIELD])


def body_torque(u, axes=AXES):
    return axes @ u[:-3] + np.cross(u[-3:], FIELD)


def test_the_rods_dump_by_the_cross_product_law_and_the_wheels_cancel_their_torque(with_rods):
    stored = np.array([0.02, -0.03, 0.01])
    u = with_rods(0, at_nadir(np.linalg.pinv(AXES) @ stored))
    assert u[4:] == pytest.approx(
        4 * ORBIT_RATE * np.cross(stored, FIELD) / (FIELD @ FIELD), rel=1e-4
    )
    assert abs(body_torque(u)).max() < 1e-12


def test_rods_at_their_limit_keep_the_dipoles_direction(with_rods):
    stored = np.array([0.4, -0.3, 0.1])
    u = with_rods(0, at_nadir(np.linalg.pinv(AXES) @ stored))
    direction = np.cross(stored, FIELD)
    assert u[4:] == pytest.approx(15 * direction / abs(direction).max(), rel=1e-4)
    assert abs(body_torque(u)).max() < 1e-12


def test_spare_wheels_are_steered_to_their_set_points_with_no_torque_on_the_body():
    spare = null_space(AXES)[:, 0]
    management = {"gain": 0.01, "wheel_momentum": (0.1 * spare).tolist()}
    u = designed(IMAGER, **PROPORTIONAL, momentum_management=management)(0, at_nadir(0.3 * spare))
    assert u[:4] == pytest.approx(0.01 * 0.2 * spare, rel=1e-4)
    assert abs(u[4:]).max() < 1e-4


def test_without_momentum_management_the_rods_rest_while_the_wheels_span_three_axes():
    u = designed(IMAGER, **PROPORTIONAL, momentum_management=False)(0, at_nadir([0.2, 0.1, 0, 0]))
    assert not u.any()


@pytest.mark.parametrize("health", [[1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 0, 0], [0, 0, 0, 1]])
def test_wheels_and_rods_together_give_the_laws_whole_torque(with_rods, health):
    turn = attitude(0.02, -0.01, 0.015)
    u = with_rods(0, at_nadir(0.02 * np.array(health), turn), health=health)
    assert body_torque(u) == pytest.approx(
        -0.2 * turn[:3], abs=2e-3 * 0.2 * np.linalg.norm(turn[:3])
    )
    assert not u[:4][np.equal(health, 0)].any()
    assert with_rods.health_estimate.tolist() == health


def test_with_no_wheel_left_the_rods_give_the_torque_across_the_field(with_rods):
    turn = attitude(0.02, -0.01, 0.015)
    wanted = -0.2 * turn[:3]
    u = with_rods(0, at_nadir(np.zeros(4), turn), health=np.zeros(4))
    across = wanted - FIELD * (FIELD @ wanted) / (FIELD @ FIELD)
    assert body_torque(u) == pytest.approx(across, rel=1e-4)


def test_rods_give_the_torque_about_an_axis_that_never_had_a_wheel():
    plant = IMAGER | {"wheels": wheels_along([1, 0, 0], [0, 1, 0])}
    turn = attitude(0.02, -0.01, 0.015)
    u = designed(plant, **PROPORTIONAL)(0, at_nadir([0, 0], turn))
    assert body_torque(u, np.eye(3, 2)) == pytest.approx(-0.2 * turn[:3], rel=1e-3)


def test_dumping_is_no_saturation_that_would_hold_an_integrator():
    plain, dumping = (
        designed(IMAGER, **PROPORTIONAL, ki=0.01, momentum_management=each)
        for each in (False, True)
    )
    y = at_nadir([0.1, 0.05, 0, -0.02], attitude(0.02, -0.01, 0.015))
    for t in range(10):
        assert body_torque(dumping(t, y)) == pytest.approx(body_torque(plain(t, y)), rel=1e-6)


def test_an_unusable_reading_idles_the_rods(with_rods):
    y = at_nadir([0.1, 0, 0, 0])
    assert with_rods(0, y)[4:].any()
    y[-1] = np.nan
    assert not with_rods(1, y)[4:].any()
    assert with_rods.fallbacks == 1


@pytest.mark.parametrize(("own", "is_managed"), [([0, 0, 0], True), ([1, 0, 0], False)])
def test_a_custom_law_that_commands_the_rods_keeps_them(own, is_managed):
    command = np.append(np.zeros(4), own)
    law = ctrldesign.Custom(sample_time=1, law=lambda t, y, target, health: command)
    u = ctrldesign.Problem(IMAGER, {"c": law}).design("c")(0, at_nadir([0.1, 0, 0, 0]))
    assert (u != command).any() == is_managed


@pytest.mark.parametrize("seed", range(4))
def test_the_chosen_thrusters_spend_what_a_linear_programme_does(seed):
    random = np.random.default_rng(seed)
    arms = random.normal(size=(3, 4 + 3 * seed))
    arms[:, -1] = -arms[:, :-1].sum(axis=1)  # so that they can give any torque
    forces = random.uniform(0.5, 2, arms.shape[1])
    thrusters, torque = ThrusterSet(arms * forces, forces, 0 * forces), ca.SX.sym("torque", 3)
    chosen = ca.Function("chosen", [torque], [shares_for(thrusters, torque)])
    for wanted in random.normal(size=(10, 3)):
        shares = chosen(wanted).full().ravel()
        assert shares.min() >= 0
        assert thrusters.torques @ shares == pytest.approx(wanted)
        assert forces @ shares == pytest.approx(
            linprog(forces, A_eq=thrusters.torques, b_eq=wanted).fun
        )


def test_a_torque_below_the_least_pulse_is_given_in_the_mean_by_whole_pulses():
    controller, turn = designed(PROBE, **PROPORTIONAL), attitude(0, 0.1, 0)
    y = np.concatenate([turn, np.zeros(7)])
    commands = np.array([controller(t, y, health=[1, 0, 1, 0]) for t in range(200)])
    pulses = commands[:, 4:]
    assert pulses[pulses > 0].min() >= 0.02
    assert 20 < np.count_nonzero(pulses) < 50
    given = (commands @ np.hstack([AXES, THRUSTER_TORQUES]).T).mean(axis=0)
    assert given == pytest.approx(-0.2 * turn[:3], abs=1e-3 / 200)


def test_thrusters_unload_from_half_of_the_capacity_down_to_a_twentieth():
    controller, shape = (
        designed(PROBE, **PROPORTIONAL, momentum_management={"gain": 0.05}),
        np.array([1.0, 0, -1, 0]),
    )

    def fires(share):
        y = np.concatenate([[0, 0, 0, 1], np.zeros(3), 0.4 * share * shape])
        u = controller(0, y)
        assert abs(AXES @ u[:4] + THRUSTER_TORQUES @ u[4:]).max() < 1e-12
        assert (THRUSTER_TORQUES @ u[4:])[0] <= 0
        return bool(u[4:].any())

    assert [fires(each) for each in (0.45, 0.55, 0.2, 0.04, 0.2)] == [
        False,
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("management", [{"start": 1}, False])
def test_thrusters_give_what_a_full_wheel_cannot_unless_momentum_is_not_managed(management):
    controller, turn = (
        designed(PROBE, **PROPORTIONAL, momentum_management=management),
        attitude(3, 0, 0),
    )
    u = controller(0, np.concatenate([turn, np.zeros(3), [0.399, 0, -0.399, 0]]))
    assert THRUSTER_TORQUES @ u[4:] == pytest.approx(
        -0.2 * turn[:3] if management else 0, abs=1e-12
    )


def test_rods_take_over_from_a_wheel_that_is_all_but_dead(with_rods):
    turn = attitude(0.02, -0.01, 0.015)
    u = with_rods(0, at_nadir(np.zeros(4), turn), health=[1, 1, 0.002, 0])
    assert u[2] == 0
    assert body_torque(u) == pytest.approx(-0.2 * turn[:3], rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (
            HUB | {"wheels": WHEELS},
            {"momentum_management": True},
            "needs wheels, and magnetorquers",
        ),
        (IMAGER, {"momentum_management": {"by": "thrusters"}}, "by: the vehicle has no thrusters"),
        (IMAGER, {"momentum_management": {"wheel_momentum": 0.5}}, "wheel 1 would be full"),
        (IMAGER, {"momentum_management": {"gain": 2}}, "Give at most 1"),
        (PROBE, {"momentum_management": {"stop": 0.6}}, "stop: unloading must end below"),
        (IMAGER, {"momentum_management": "off"}, "expected true, false, or a table"),
        (
            HUB | {"magnetorquers": RODS, "orbit": ORBIT},
            {"method": "lqr"},
            "the vehicle has neither",
        ),
    ],
)
def test_what_cannot_be_managed_is_refused(plant, keys, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(plant, {"c": {"method": "pd", "sample_time": 1} | keys})
