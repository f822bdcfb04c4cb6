"""Budgets, bounds and forecasts in a dated orbit, with magnetorquers and thrusters."""

import json
from functools import cache

import numpy as np
import pytest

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
from tests.support.vehicles import run

PD = {"method": "pd", "sample_time": 5}
UNMANAGED = PD | {"momentum_management": False}
RATE = np.sqrt(398600.4418 / 6928.137**3)
PERIOD = 2 * np.pi / RATE
XYZ = wheels_along(*np.eye(3).tolist())
TWO_WHEELS = HUB | {"wheels": wheels_along([1, 0, 0], [0, 1, 0]), "thrusters": THRUSTERS}
TURNED = {"attitude": {"roll": "20 deg"}}


def flown(plant, law=PD, requirements=None, **scenario):
    return run(plant, law, requirements, **scenario).runs[0]


def sources(one):
    return {each.name: each for each in one.budget.sources}


@cache
def at_nadir():
    return run(DISTURBED, PD, duration="2 orbits", disturbance=[3e-6, 2e-6, 0])


def test_a_torque_fixed_in_the_orbit_frame_grows_about_the_normal_and_cycles_in_the_plane():
    found = sources(at_nadir().runs[0])["disturbance"]
    assert found.peak_torque == pytest.approx(np.hypot(3e-6, 2e-6))
    assert found.growth == pytest.approx(2e-6 * PERIOD, rel=5e-3)
    assert found.cyclic == pytest.approx(3e-6 / RATE, rel=5e-3)


def test_a_pyramid_holds_four_thirds_of_one_wheel_and_the_sources_add_up_to_the_momentum():
    one = at_nadir().runs[0]
    # By least squares a wheel takes at most hypot(1 / (2 cos e), 1 / (4 sin e)) of a momentum.
    assert one.budget.wheel_capacity == pytest.approx(0.4 * 4 / 3, rel=1e-3)
    elevation, azimuths = np.radians(35), np.pi / 2 * np.arange(4)
    level = np.cos(elevation) * np.array([np.cos(azimuths), np.sin(azimuths)])
    axes = np.vstack([level, np.full(4, np.sin(elevation))])
    total = one["wheel_momentum"] @ axes.T + one["rate"] * HUB["inertia"]
    parts = [each for name, each in sources(one).items() if name != "all but the actuators"]
    gained = np.sum([each.net_momentum for each in parts], axis=0)
    assert gained == pytest.approx(total[-1] - total[0], abs=2e-5)  # the frame is back at its start


def test_the_histories_hold_the_published_field_and_eclipse_and_the_dipoles_torque():
    one = at_nadir().runs[0]
    assert 1e6 * one["magnetic_field"][200] == pytest.approx([10.66, 0.09, 40.33], abs=0.1)
    assert 1 - one["sunlit"].mean() == pytest.approx(0.362, abs=0.003)
    assert not one["solar_pressure_torque"][one["sunlit"] == 0].any()
    expected = np.cross(RESIDUAL_DIPOLE, one["magnetic_field"])
    assert one["residual_dipole_torque"] == pytest.approx(expected, abs=1e-12)
    assert one.budget.rod_duty == pytest.approx(abs(one["dipole"]).mean(axis=0) / 15, rel=0.01)


@pytest.mark.slow
def test_the_budget_is_written_and_reported(tmp_path):
    at_nadir().write(tmp_path)
    (written,) = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert written["budget"]["orbits"] == 2
    assert "drag_torque_y [N m]" in (tmp_path / written["file"]).read_text().partition("\n")[0]


def test_managed_momentum_has_no_forecast():
    missing = at_nadir().runs[0].missing["time_to_full_wheel"]
    assert "momentum_management = false" in missing.reason
    assert not missing.never


@pytest.mark.slow
def test_a_wheel_fills_when_the_forecast_of_a_short_run_says():
    plant = DISTURBED | {"wheels": WHEELS | {"max_momentum": 0.04}}
    short, long = (flown(plant, UNMANAGED, duration=each) for each in (1500, "4 orbits"))
    assert long.full_wheel.time > PERIOD
    assert short.metrics["time_to_full_wheel"] == pytest.approx(long.full_wheel.time, rel=0.005)
    assert short.budget.orbits == 0
    assert sources(short)["drag"].growth is None


def test_thrusters_give_the_momentum_of_a_spin_and_are_not_saturated_while_idle():
    law = {"method": "pd", "sample_time": 1}
    one = flown(TWO_WHEELS, law, duration=300, initial={"rate": "[0, 0, 0.02] deg/s"})
    spin = 9 * np.radians(0.02)
    net = sources(one)["thrusters"].net_momentum[2]
    assert net == pytest.approx(9 * one["rate"][-1, 2] - spin, rel=1e-3)
    assert sources(one)["thrusters"].peak_torque == pytest.approx(0.05)
    on_time = one["thruster_on_time"][-1]
    assert 0.05 * (on_time[4] - on_time[5]) == pytest.approx(net, rel=1e-3)
    assert one.metrics["thruster_impulse"] == pytest.approx(0.1 * on_time.sum())
    assert one.metrics["saturated_time"] == 0
    assert one.reachable is True  # on the wheels alone, the spin would never stop
    assert "leaves out the thrusters" in one.missing["minimum_time"].reason


def test_rods_that_stand_in_for_a_wheel_leave_reachability_without_a_verdict():
    one = flown(IMAGER, duration=50, failed_wheels=[1, 2], initial={"rate": "[0.1, 0, 0] deg/s"})
    assert one.reachable is None
    assert "lack an axis" in one.missing["closest_error"].reason


@pytest.mark.slow
def test_more_momentum_than_the_wheels_hold_is_within_reach_only_where_the_field_turns():
    spinning = {"duration": 20, "initial": {"rate": "[0, 5, 0] deg/s"}}
    assert flown(IMAGER, **spinning).reachable is True
    equatorial = flown(IMAGER | {"orbit": ORBIT | {"inclination": 0}}, **spinning)
    assert equatorial.reachable is None
    assert "no torque about the field" in equatorial.forbidden[0]


@pytest.mark.slow
def test_only_rods_too_weak_to_matter_leave_the_wheels_minimum_time():
    def with_rods(dipole):
        return flown(
            IMAGER | {"magnetorquers": {"max_dipole": dipole}}, duration=50, initial=TURNED
        )

    weak, strong = with_rods(0.1), with_rods(200)
    assert weak.metrics["minimum_time"] > 0
    assert 0 < weak.time_leeway < 0.02
    assert "leaves out the magnetorquers" in strong.missing["minimum_time"].reason


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"wheels": wheels_along([1, 0, 0])}, None),
        ({"magnetorquers": {"max_dipole": 15, "axes": [[1, 0, 0], [0, 1, 0]]}}, "in one plane"),
        # The field lies in the plane of an orbit over the magnetic poles.
        (
            {"wheels": wheels_along([0, 1, 0]), "orbit": ORBIT | {"inclination": "90 deg"}},
            "right angle to every working wheel",
        ),
        (
            {"magnetorquers": None, "thrusters": THRUSTERS[:5]},
            "a positive torque about the body axis [0, 0, -1].",
        ),
        (
            TWO_WHEELS | {"magnetorquers": None, "thrusters": THRUSTERS[:4]},
            "no thruster gives a positive torque about the body axis [0, 0, 1] or [0, 0, -1]",
        ),
        # 0.5 m times 50 N for 0.02 s.
        ({"wheels": XYZ, "thrusters": [each | {"force": 50} for each in THRUSTERS]}, "0.5 N m s"),
    ],
)
def test_what_the_actuators_cannot_do_is_said(changes, words):
    plant = {key: each for key, each in (IMAGER | changes).items() if each is not None}
    results = run(plant, PD, duration=10)
    said = results.runs[0].forbidden
    assert [words in each for each in said] == ([True] if words else [])
    assert any("Physics limits" in each for each in results.warnings) == bool(words)


@pytest.mark.parametrize(("torque", "is_too_much"), [(2e-4, False), (1.5e-3, True)])
def test_rods_cannot_oppose_more_than_their_dipole_times_the_field(torque, is_too_much):
    # Two rods of 15 A m^2 give from 3e-4 to 1.1e-3 N m about the pitch axis, in 20 to 50 uT.
    said = flown(IMAGER, duration=10, disturbance=[0, torque, 0]).forbidden
    assert any("builds up, whatever the law" in each for each in said) == is_too_much


@pytest.mark.slow
def test_a_dispersed_run_has_no_budget():
    results = run(IMAGER, PD, duration=20, dispersion={"runs": 30, "orbit_phase": True})
    assert all((each.budget is None) == (not each.traces) for each in results.runs)
    assert any(each.budget is None for each in results.runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "law"),
    [
        (HUB | {"thrusters": THRUSTERS}, PD),
        (IMAGER | {"wheels": None}, {"method": "bdot", "sample_time": 1}),
    ],
)
def test_a_campaign_without_wheels_is_reported_and_has_no_effort_of_wheels(plant, law, tmp_path):
    plant = {key: each for key, each in plant.items() if each is not None}
    spinning = {"initial": {"rate": "[1, 1, 1] deg/s"}, "dispersion": {"runs": 3, "inertia": "5 %"}}
    results = run(plant, law, duration=50, **spinning)
    results.write(tmp_path)
    assert all(each.metrics["control_effort"] is None for each in results.runs)
