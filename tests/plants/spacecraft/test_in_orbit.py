"""Rods, plates and thrusters as the simulator flies them, against torques that are worked out apart."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support import sky
from tests.support.low_orbit import (
    DISTURBED,
    HUB,
    IMAGER,
    INERTIA,
    RESIDUAL_DIPOLE,
    SURFACES,
    THRUSTERS,
    WHEELS,
    wheels_along,
)
from tests.support.vehicles import run

WITH_THRUSTERS = HUB | {"wheels": WHEELS, "thrusters": THRUSTERS}
ROLL_TORQUE = 0.05  # of the first thruster


def flown(plant, command, sample_time=1.0, **scenario):
    """In open loop: `command` is a function of time."""
    law = ctrldesign.Custom(sample_time=sample_time, law=lambda t, *_: command(t))
    return run(plant, law, **scenario).runs[0]


def pulse(share):
    """Of the first thruster, in the first sample."""
    return lambda t: np.eye(10)[4] * (share if t == 0 else 0)


def roll(result):
    return Rotation.from_quat(result["q"]).as_rotvec()[:, 0]


def test_through_an_eclipse_total_momentum_changes_by_the_integral_of_the_outside_torques():
    dipole = np.array([0.2, 0.1, -0.3])
    plant = DISTURBED | {"wheels": wheels_along(*np.eye(3).tolist())}
    result = flown(
        plant,
        lambda t: np.r_[1e-4 * np.cos(t / 200 + np.arange(3)), dipole],
        duration=2400,
        initial={"rate": "[0.2, -0.1, 0.15] deg/s"},
    )
    times, attitude, around = (
        result.times,
        Rotation.from_quat(result["q"]),
        sky.sky_at(result.times),
    )
    assert 0.5 < around.is_lit.mean() < 0.9
    field, sun, velocity, nadir = (
        attitude.apply(each, inverse=True)
        for each in (around.field, around.sun, around.air_velocity, [0, 0, 1])
    )
    torques = [
        np.cross(dipole, field),
        np.cross(RESIDUAL_DIPOLE, field),
        3 * sky.RATE**2 * np.cross(nadir, nadir * INERTIA),
        sky.drag(SURFACES, velocity),
        sky.solar_pressure(SURFACES, sun, 4.56e-6 / around.sun_distance**2 * around.is_lit),
    ]
    inertial = Rotation.from_rotvec(np.outer(times, [0, -sky.RATE, 0])) * attitude
    impulses = [cumulative_trapezoid(inertial.apply(each), times, axis=0) for each in torques]
    momentum = inertial.apply(result["rate"] * INERTIA + result["wheel_momentum"])
    least = min(abs(each).max() for each in impulses)
    np.testing.assert_allclose(momentum[1:] - momentum[0], sum(impulses), atol=2e-3 * least)


@pytest.mark.parametrize("share", [0.02, 0.3, 1.0])
def test_a_pulse_turns_the_vehicle_as_a_pulse_does_and_not_as_its_mean(share):
    result = flown(WITH_THRUSTERS, pulse(share), sample_time=2.0, duration=4)
    on_time = 2.0 * share
    rate = ROLL_TORQUE * on_time / INERTIA[0]
    np.testing.assert_allclose(result["rate"][1:, 0], rate, rtol=1e-9)
    np.testing.assert_allclose(roll(result)[1:], rate * (result.times[1:] - on_time / 2), rtol=1e-6)
    assert result.metrics["thruster_impulse"] == pytest.approx(0.1 * on_time)


def test_asked_for_less_than_its_least_on_time_a_thruster_does_not_fire():
    result = flown(WITH_THRUSTERS, pulse(0.019), duration=2)
    assert not result["rate"].any()
    assert result.metrics["thruster_impulse"] == 0


@pytest.mark.parametrize(("hertz", "share"), [(0.4, 0.3), (3.0, 0.04), (3.0, 0.61), (20.0, 0.13)])
def test_a_pulse_rings_a_mode_as_an_integrator_that_stops_at_its_edge_finds(hertz, share):
    coupling, frequency, damping = 1.5, 2 * np.pi * hertz, 0.005
    mode = {"frequency": f"{hertz} Hz", "damping": damping, "coupling": [coupling, 0, 0]}
    result = flown(WITH_THRUSTERS | {"modes": [mode]}, pulse(share), duration=2)
    mass = np.array([[INERTIA[0], coupling], [coupling, 1]])

    def slope(_, x, torque):
        spring = -(frequency**2) * x[1] - 2 * damping * frequency * x[3]
        return np.r_[x[2:], np.linalg.solve(mass, [torque, spring])]

    state = np.zeros(4)
    for span, torque in [((0, share), ROLL_TORQUE), ((share, 1), 0)]:
        state = solve_ivp(slope, span, state, "DOP853", args=[torque], rtol=1e-10, atol=1e-15).y[
            :, -1
        ]
    angle, deflection, rate, deflection_rate = state
    assert (roll(result)[1], result["rate"][1, 0]) == pytest.approx((angle, rate), rel=1e-4, abs=0)
    ringing = np.array([frequency * deflection, deflection_rate])
    found = [frequency * result["mode"][1, 0], result["mode_rate"][1, 0]]
    np.testing.assert_allclose(found, ringing, atol=1e-3 * np.linalg.norm(ringing))


def test_the_magnetometer_reads_the_field_in_body_axes_at_the_samples_time():
    readings = {}

    def law(t, y, *_):
        readings[t] = np.array(y)
        return np.zeros(7)

    scenario = {"duration": 600, "initial": {"rate": "[0.5, -0.3, 0.2] deg/s"}}
    run(IMAGER, ctrldesign.Custom(sample_time=10, law=law), **scenario)
    y = np.array(list(readings.values()))
    field = Rotation.from_quat(y[:, :4]).apply(y[:, -3:])
    np.testing.assert_allclose(field, sky.sky_at(list(readings)).field, atol=0.5e-9)


def test_bdot_detumbles_in_the_time_that_a_simulation_written_apart_takes():
    scenario = {"duration": "1 orbit", "initial": {"rate": "[3, -3, 3] deg/s"}}
    (result,) = run(IMAGER, {"method": "bdot", "sample_time": 1}, **scenario).runs
    assert result.metrics["detumble_time"] == pytest.approx(2998, rel=0.2)
