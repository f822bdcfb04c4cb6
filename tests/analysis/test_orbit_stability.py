"""A loop in orbit is judged over its orbits, and its margins are marked as those of an instant."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import ctrldesign
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.symbolic.calls import over_rows
from tests.support.documents import studied
from tests.support.low_orbit import (
    DISTURBED,
    HUB,
    IMAGER,
    ORBIT,
    RESIDUAL_DIPOLE,
    THRUSTERS,
    WHEELS,
    wheels_along,
)

PD = {"method": "pd", "sample_time": 20.0}
MARGINS = ["gain_margin", "phase_margin", "delay_margin", "disk_margin"]
SHORT = {"duration": 200.0}


def study(plant, controller=PD, requirements=(), **scenario):
    spec = {"plant": plant, "controllers": {"it": controller}}
    spec |= {"scenarios": {"hold": SHORT | scenario}, "requirements": list(requirements) or None}
    document = studied(spec)
    return document, document["designs"]["it"]["loops"]


def multiplier_of(plant, change, orbits):
    """The geometric mean over these orbits for h' = `change`(b, n) h, with b along the field."""
    ephemeris = ctrldesign.Problem(plant, {"it": PD}).plant.vehicle.ephemeris
    time, period = ca.SX.sym("t"), ephemeris.period
    times = np.linspace(0, (orbits + 1) * period, 200 * orbits)
    rows = over_rows(ca.Function("field", [time], [ephemeris.field(Clock(time))]), times[:, None])
    field = CubicSpline(times, rows / np.linalg.norm(rows, axis=1, keepdims=True))
    size = len(change(field(0), ephemeris.rate))
    product = np.eye(size)
    for start in period * (0.5 + np.arange(orbits)):
        solved = solve_ivp(
            lambda t, h: (change(field(t), ephemeris.rate) @ h.reshape(size, size)).ravel(),
            [start, start + period],
            np.eye(size).ravel(),
            rtol=1e-6,
            atol=1e-9,
        )
        product = solved.y[:, -1].reshape(size, size) @ product
    return abs(np.linalg.eigvals(product)).max() ** (1 / orbits), period


def turning(rate):
    """A momentum that is fixed in space, as the orbit's frame sees it."""
    return rate * np.array([[0, 0, 1], [0, 0, 0], [-1, 0, 0]])


@pytest.mark.parametrize("inclination", ["97.6 deg", pytest.param("0 deg", marks=pytest.mark.slow)])
def test_the_decay_rate_is_that_of_cross_product_dumping(quick_compiler, inclination):
    """No instant has this decay: h' = -k (I - b b') h leaves the momentum about the field alone."""
    plant, gain = IMAGER | {"orbit": ORBIT | {"inclination": inclination}}, 5e-4
    controller = PD | {"sample_time": 10.0, "momentum_management": {"gain": gain}}
    document, (loop,) = study(plant, controller, [{"metric": "decay_rate", "min": 1e-7}])

    def dumping(b, rate):
        return turning(rate) - gain * (np.eye(3) - np.outer(b, b))

    multiplier, period = multiplier_of(plant, dumping, orbits=15)
    assert loop["stable"]
    assert loop["figures"]["decay_rate"] == pytest.approx(-np.log(multiplier) / period, rel=0.05)
    assert "decay_rate" not in loop["frozen"]["figures"]
    assert "over an orbit" in document["requirements"][0]["terms"]


def test_the_momentum_of_two_wheels_follows_their_zero_dynamics(quick_compiler):
    """The rods hold the third axis, and their least dipole for that pushes on the other two."""
    lost = np.array([0.6, 0.8, 0.0])
    plant = IMAGER | {"wheels": wheels_along([0.8, -0.6, 0], [0, 0, 1])}
    spanned = np.array(plant["wheels"]["axes"])
    controller = PD | {"sample_time": 4.0, "momentum_management": False}
    _, (loop,) = study(plant, controller)

    def zero_dynamics(b, rate):
        across = lost - b * (b @ lost)
        held = turning(rate) - np.outer(across, lost @ turning(rate)) / (across @ across + 1e-4)
        return spanned @ held @ spanned.T

    found = loop["over_an_orbit"]
    multiplier, _ = multiplier_of(plant, zero_dynamics, found["orbits"])
    assert found["multiplier"] == pytest.approx(multiplier, rel=0.005)
    assert loop["stable"] == (multiplier < 1)
    assert all(loop["figures"][name] is None for name in MARGINS)


def test_dumping_that_overshoots_is_unstable_though_the_frozen_attitude_loop_is_not(quick_compiler):
    """h(k + 1) = h(k) - k T h(k - 2) is unstable for k T above 0.618."""
    plant = IMAGER | {"wheels": wheels_along(*np.eye(3).tolist()), "sensors": {"delay": 40.0}}
    law = PD | {"bandwidth": "0.003 rad/s", "predictor": False, "navigation_filter": False}
    required = [{"metric": "gain_margin", "min": "3 dB"}]
    for share, is_stable in [(0.55, True), (0.64, False)]:
        managed = law | {"momentum_management": {"gain": share / 20}}
        document, (loop,) = study(plant, managed, required)
        assert loop["stable"] is is_stable
        assert document["passed"] is is_stable
    assert "unstable over an orbit" in document["warnings"][0]


def test_rods_leave_the_margins_as_they_are_and_mark_them(quick_compiler):
    required = [{"metric": "phase_margin", "min": "30 deg"}]
    late, law = {"sensors": {"delay": 10.0}}, PD | {"sample_time": 10.0}
    plain, (without,) = study(HUB | late | {"wheels": WHEELS, "orbit": ORBIT}, law, required)
    marked, (loop,) = study(IMAGER | late, law, required)
    for name in MARGINS:
        assert loop["figures"][name] == pytest.approx(without["figures"][name], rel=0.02)
    assert set(MARGINS) <= set(loop["frozen"]["figures"])
    assert "frozen instant" in marked["requirements"][0]["terms"]
    assert "frozen" not in without
    assert marked["designs"]["it"]["scalings"] == plain["designs"]["it"]["scalings"]


@pytest.mark.slow
def test_momentum_that_nothing_dumps_is_no_instability(quick_compiler):
    _, loops = study(DISTURBED, PD | {"momentum_management": False}, failure_counts=[0, 1])
    assert [each["stable"] for each in loops] == [True] * 5


def test_a_wheel_that_fills_leaves_the_stability_untold(quick_compiler):
    plant = HUB | {"wheels": WHEELS | {"max_momentum": 1e-3}, "orbit": ORBIT}
    plant |= {"residual_dipole": RESIDUAL_DIPOLE}
    document, (loop,) = study(plant, requirements=[{"metric": "decay_rate", "min": 1e-9}])
    assert loop["stable"] is None
    assert "a wheel fills" in document["requirements"][0]["worst_reason"]


def test_thrusters_that_hold_an_axis_have_no_figures():
    plant = HUB | {"wheels": wheels_along([1, 0, 0], [0, 1, 0]), "thrusters": THRUSTERS}
    _, (loop,) = study(plant, PD | {"sample_time": 2.0})
    assert loop["stable"] is None
    assert "pulses" in loop["notes"][0]


@pytest.mark.slow
def test_a_frozen_margin_over_the_uncertainty_is_marked_and_proves_nothing(quick_compiler):
    required = [
        {"metric": "stability_margin", "min": 1},
        {"metric": "gain_margin", "min": "3 dB", "over": "uncertainty"},
        {"metric": "stability_margin", "min": 1, "proof": True},
        {"metric": "decay_rate", "min": 1e-9, "over": "uncertainty"},
    ]
    plant = IMAGER | {"uncertainty": {"inertia": "5 %"}}
    verdicts = study(plant, PD | {"sample_time": 10.0}, required)[0]["requirements"]
    assert [each["passed"] for each in verdicts] == [True, True, False, False]
    assert all("frozen instant" in each["terms"] for each in verdicts[:2])


@pytest.mark.slow
def test_a_predictive_law_on_three_axes_decays_as_the_dumping_does(compiler):
    gain = 5e-4
    controller = {"method": "nmpc", "sample_time": 2.0, "momentum_management": {"gain": gain}}
    _, (loop,) = study(IMAGER, controller, failed_wheels=[1])
    found = loop["over_an_orbit"]
    multiplier, _ = multiplier_of(
        IMAGER, lambda b, n: turning(n) - gain * (np.eye(3) - np.outer(b, b)), found["orbits"]
    )
    assert found["multiplier"] == pytest.approx(multiplier, rel=0.1)
