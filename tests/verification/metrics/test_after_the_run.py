"""The end of a run is not taken for the future: settling, and the forecast of a full wheel."""

import numpy as np
import pytest

from tests.support.vehicles import run

PD = {"method": "pd", "sample_time": 2}
IDLE = {"u1": [-1e-12, 1e-12]}
WHEELS = {"layout": "orthogonal", "max_torque": 0.05, "max_momentum": 1}
SPHERE = {"kind": "spacecraft", "inertia": [10, 10, 10], "wheels": WHEELS}
IN_ORBIT = SPHERE | {"orbit": {"altitude": "550 km"}}
ORBIT_RATE = np.sqrt(398600.4418 / 6928.137**3)


def unforced(damping, duration):
    """x'' + 2 damping x' + x = 0 from x = 1, with a band of 0.2."""
    plant = {"kind": "linear", "A": [[0, 1], [-1, -2 * damping]], "B": [0, 1], "limits": IDLE}
    law = {"method": "lqr", "sample_time": 0.01}
    scenario = {"initial": {"state": {"x1": 1}}, "settle_within": 0.2, "duration": duration}
    return run(plant | {"tracked": ["x1"]}, law, **scenario).runs[0]


@pytest.mark.parametrize("duration", [1.5, np.pi / 2, 1.75])
def test_a_cosine_that_ends_near_its_zero_has_not_settled(duration):
    flown = unforced(0, duration)
    assert flown.metrics["final_error"] < 0.2
    assert flown.metrics["settling_time"] is None
    assert "leaves the band at t = 1.78" in flown.missing["settling_time"].reason


@pytest.mark.parametrize("duration", [3.2, 20])
def test_a_critically_damped_step_settles_at_the_same_time_however_soon_the_run_ends(duration):
    # (1 + t) exp(-t) is 0.2 at t = 2.994.
    assert unforced(1, duration).metrics["settling_time"] == pytest.approx(3)


def test_a_drift_that_has_not_yet_left_the_band_has_not_settled():
    plant = {"kind": "linear", "A": [[0]], "B": [1], "E": [1], "limits": IDLE}
    law = {"method": "lqr", "sample_time": 0.1}
    flown = run(plant, law, duration=10, disturbance=[0.07], settle_within=1).runs[0]
    assert flown.metrics["peak_error"] == pytest.approx(0.7)
    assert flown.metrics["settling_time"] is None


def test_a_torque_about_a_dead_axis_ends_the_stay_though_only_after_twice_the_run():
    # The yaw is 1e-6 t^2 / 20, which is 0.1 deg at t = 186.8.
    scenario = {"duration": 60, "failed_wheels": [3], "disturbance": [0, 0, 1e-6]}
    flown = run(SPHERE, PD, **scenario).runs[0]
    assert "leaves the band at t = 188" in flown.missing["settling_time"].reason


def test_a_creep_that_dies_away_within_the_band_has_settled_and_one_that_goes_on_is_unknown():
    def loaded(pole, load):
        plant = {"kind": "linear", "A": [[pole]], "B": [1], "E": [1], "limits": IDLE}
        law = {"method": "lqr", "sample_time": 0.1}
        return run(plant, law, duration=10, disturbance=[load], settle_within=1).runs[0]

    assert loaded(-0.05, 0.04).metrics["settling_time"] == 0  # it tends to 0.8
    unknown = loaded(0, "0.15 / (1 + t)").missing["settling_time"]  # it reaches 1 at t = 785
    assert "t = 320, it still drifts" in unknown.reason
    assert not unknown.never


def test_an_entry_that_the_next_target_cuts_short_while_it_coasts_through_has_not_settled():
    body = {"kind": "spacecraft", "inertia": [10, 10, 10], "torquers": {"max_torque": 1, "lag": 1}}
    targets = [{"at": 0, "attitude": {"yaw": "1 deg"}}, {"at": 100, "attitude": {"yaw": "5 deg"}}]
    initial = {"rate": "[0, 0, 0.01] deg/s"}
    law = PD | {"guidance": "none", "bandwidth": "1e-6 rad/s"}
    flown = run(body, law, duration=110, initial=initial, targets=targets).runs[0]
    assert "leaves the band at t = 11" in flown.targets[0].missing["settling_time"].reason


@pytest.mark.slow
def test_a_vehicle_that_a_load_keeps_pushing_off_its_plan_has_not_settled():
    body = SPHERE | {"wheels": WHEELS | {"max_momentum": 5}}
    law = PD | {"sample_time": 1, "guidance": "minimum_time", "bandwidth": "0.05 rad/s"}
    turn = {"duration": 100, "settle_within": "60 deg", "target": {"attitude": {"yaw": "5 deg"}}}
    pushed = run(body, law, disturbance=[0.005, 0, 0], **turn).runs[0]
    assert pushed.metrics["peak_error"] < pushed.settle_within
    assert "still plans" in pushed.missing["settling_time"].reason
    assert run(body, law, **turn).runs[0].metrics["settling_time"] == 0


def test_a_target_that_the_gravity_gradient_overpowers_is_not_settled_at():
    plant = {"kind": "spacecraft", "inertia": [1100, 1200, 400], "torquers": {"max_torque": 1e-4}}
    leaning = {"attitude": {"pitch": "45 deg"}}
    plant["orbit"] = {"altitude": "400 km"}
    flown = run(plant, PD, duration=10, initial=leaning, target=leaning).runs[0]
    assert flown.metrics["peak_error"] < flown.settle_within
    assert "out of reach" in flown.missing["settling_time"].reason


def forecast(plant, least=1e4, law=PD, duration=300, **scenario):
    requirement = {"metric": "time_to_full_wheel", "min": least}
    return run(plant, law, [requirement], duration=duration, **scenario).requirements[0]


def test_momentum_that_only_turns_with_the_orbit_never_fills_a_wheel():
    verdict = forecast(IN_ORBIT, 1e9, initial={"wheel_momentum": [0.6, 0, 0]})
    assert (verdict.passed, verdict.worst_kind) == (True, "never")


def test_momentum_that_turns_with_the_orbit_fills_a_wheel_when_its_sine_reaches_the_limit():
    verdict = forecast(IN_ORBIT, initial={"wheel_momentum": [0.8, 0, -0.8]}, duration=100)
    angle = np.arcsin(1 / np.hypot(0.8, 0.8)) - np.pi / 4
    assert verdict.worst == pytest.approx(angle / ORBIT_RATE, rel=1e-3)


def test_in_orbit_only_the_torque_about_the_normal_builds_up():
    verdict = forecast(IN_ORBIT, disturbance=[2e-4, 1e-5, 0])
    assert verdict.worst == pytest.approx(1 / 1e-5, rel=1e-3)


def test_a_slow_sine_of_torque_is_not_taken_for_a_steady_one():
    verdict = forecast(SPHERE, 1e5, disturbance=[0, 0, "5e-4 * cos(0.001 * t)"])
    assert verdict.passed
    assert verdict.worst is None


def test_a_torque_that_grows_fills_a_wheel_when_its_integral_does():
    verdict = forecast(SPHERE, disturbance=[0, 0, "2e-8 * t"])
    assert verdict.worst == pytest.approx(1e4, rel=1e-3)


def test_a_biased_wheel_of_a_pyramid_winds_the_others_up_with_no_outside_torque():
    pyramid = SPHERE | {"wheels": WHEELS | {"layout": "pyramid", "elevation": "35 deg"}}
    faults = [{"wheel": 1, "kind": "biased", "torque": 4e-4}]
    # A quarter of the bias lies along (1, -1, 1, -1), which no body torque resists.
    assert forecast(pyramid, faults=faults, duration=600).worst == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (
            {"target": {"attitude": {"yaw": "30 deg"}}, "law": PD | {"bandwidth": "0.002 rad/s"}},
            "does not yet hold",
        ),
        ({"disturbance": [0, 0, "1e-5 - 1e-4 * wheel_momentum_3"]}, "depends on the wheels"),
    ],
)
def test_a_forecast_that_is_unknown_fails_and_says_why(scenario, reason):
    verdict = forecast(SPHERE, **scenario)
    assert (verdict.passed, verdict.worst_kind) == (False, "unknown")
    assert reason in verdict.unjudged[0].reason


@pytest.mark.slow
def test_a_short_runs_forecast_is_when_a_long_run_fills_a_wheel():
    plant = IN_ORBIT | {"inertia": [[18, 0.4, -0.3], [0.4, 16, 0.2], [-0.3, 0.2, 12]]}
    plant["wheels"] = WHEELS | {"layout": "pyramid", "elevation": "35 deg"}
    scenario = {"initial": {"wheel_momentum": [0.3, 0, -0.3, 0]}, "disturbance": [5e-5, 1e-4, 0]}
    short, long = (run(plant, PD, duration=each, **scenario).runs[0] for each in (600, 13000))
    assert short.metrics["time_to_full_wheel"] == pytest.approx(long.full_wheel.time, rel=0.002)


def test_a_run_whose_wheel_fills_just_after_its_end_has_not_settled():
    """The wheel is full after (0.3 - 0.279) / 1e-4 = 210 s."""
    wheels = {"layout": "orthogonal", "max_torque": 0.1, "max_momentum": 0.3}
    plant = {"kind": "spacecraft", "inertia": [10, 12, 8], "wheels": wheels}
    law = {"method": "pd", "sample_time": 0.5, "bandwidth": "0.2 rad/s"}
    start = {"attitude": {"roll": "1 deg"}, "wheel_momentum": [0.279, 0, 0]}
    short, long = (
        run(plant, law, duration=each, initial=start, disturbance=[1e-4, 0, 0]).runs[0]
        for each in (80, 200)
    )
    assert short.metrics["settling_time"] < 30
    assert long.metrics["settling_time"] is None
