"""Runs with rods or thrusters on which a verdict could easily be false."""

import math

import pytest

import ctrldesign
from tests.support.low_orbit import HUB, IMAGER, ORBIT, THRUSTERS, WHEELS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiler")]
PROBE = HUB | {"wheels": WHEELS, "thrusters": THRUSTERS}


def flown(plant, scenario, requirements=(), method="pd", sample_time=2):
    controllers = {"c": {"method": method, "sample_time": sample_time}}
    return ctrldesign.Problem(plant, controllers, {"s": scenario}, requirements).run()


def test_the_cycle_of_unloading_does_not_dispute_a_stable_loop():
    scenario = {"duration": 12000, "disturbance": [0, 2.5e-4, 0]}
    results = flown(PROBE, scenario, [{"metric": "peak_wheel_momentum", "max": 0.21}])
    assert results.runs[0].metrics["thruster_impulse"] > 5  # 3 N m s on arms of 0.5 m
    assert results.passed


def test_thrusters_that_are_weaker_than_the_load_are_named():
    weak = [each | {"force": 5e-4} for each in THRUSTERS]
    (run,) = flown(PROBE | {"thrusters": weak}, {"duration": 200, "disturbance": [0, 5e-4, 0]}).runs
    assert "can oppose at most 0.00025 N m" in run.forbidden[0]


def test_a_kick_that_has_passed_is_no_lasting_load():
    scenario = {"duration": "2 orbits", "disturbance": ["1e-2 * exp(-t / 30)", 0, 0]}
    (run,) = flown(IMAGER | {"magnetorquers": {"max_dipole": 0.5}}, scenario).runs
    assert not run.forbidden


def test_a_rate_that_rises_again_after_the_run_has_no_detumble_time():
    """Without rods that can damp it, a tumbling body's rate swings."""
    plant = IMAGER | {"inertia": [20, 12, 9], "magnetorquers": {"max_dipole": 1e-6}}
    initial = {"rate": "[10, 0, 10] deg/s"}
    whole = {"duration": 200, "initial": initial}
    (run,) = flown(plant, whole, method="bdot", sample_time=0.5).runs
    speeds = (run["rate"] ** 2).sum(axis=1) ** 0.5
    last_dip = run.times[200:][speeds[200:].argmin()]
    threshold = f"{(speeds.min() + speeds.max()) / 2} rad/s"
    short = {"duration": last_dip, "initial": initial, "detumble_below": threshold}
    (run,) = flown(plant, short, method="bdot", sample_time=0.5).runs
    assert run.metrics["detumble_time"] is None
    assert "flown on" in run.missing["detumble_time"].reason


def test_bdot_that_samples_too_slowly_says_that_it_spins_the_vehicle_up():
    scenario = {"duration": 3000, "initial": {"rate": "[7, -7, 7] deg/s"}}
    (run,) = flown(IMAGER, scenario, method="bdot", sample_time=10).runs
    assert "spin it up" in run.forbidden[0]


def test_a_momentum_bias_is_not_said_never_to_fill_a_wheel():
    """The node drifts by 4.6 deg a day, and takes the bias with it into the small wheels in 19 orbits."""
    wheels = {"layout": "orthogonal", "max_torque": 0.02, "max_momentum": [0.4, 6, 0.4]}
    plant = HUB | {"wheels": wheels, "orbit": ORBIT | {"inclination": "51.6 deg"}}
    scenario = {"duration": "2 orbits", "initial": {"wheel_momentum": [0, -5, 0]}}
    results = flown(
        plant, scenario, [{"metric": "time_to_full_wheel", "min": "100 orbits"}], sample_time=1
    )
    assert not results.passed
    missed = 5 * math.radians(4.64) / 86400 * math.sin(math.radians(51.6)) * 2 * 5739
    assert any(f"off by {missed:.2g} N m s" in note for note in results.runs[0].notes)


def test_a_loop_whose_momentum_builds_up_for_days_is_not_called_stable():
    orbit = ORBIT | {"altitude": "35786 km", "inclination": "0 deg"}
    plant = IMAGER | {"orbit": orbit, "magnetorquers": {"max_dipole": 15}}
    scenario = {"duration": "1 orbit", "disturbance": [0, 1e-6, 0]}
    results = flown(plant, scenario, [{"metric": "decay_rate", "min": 1e-9}], sample_time=20)
    assert not results.passed
    assert "momentum builds up" in results.runs[0].forbidden[0]
