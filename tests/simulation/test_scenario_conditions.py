"""Noise on any plant, and what a scenario can switch."""

import numpy as np
import pytest

import ctrldesign
from tests.support.vehicles import FROM_START, RIGID

INTEGRATOR = {"kind": "linear", "A": [[0]], "B": [1], "noise": {"x1": 0.1}}
LQR = {"method": "lqr", "sample_time": 1, "weights": {"state": {"x1": 1}, "input": {"u1": 1}}}


def flown(plant, law, **scenario):
    return ctrldesign.Problem(plant, {"it": law}, {"s": scenario}).run().runs[0]


@pytest.mark.parametrize("scale", [0, 1, 2])
def test_white_noise_spreads_a_sampled_integrator_as_the_closed_form_says(scale):
    """x+ = (1 - g) x - g n has the variance g / (2 - g) times the noise's."""
    g = (5**0.5 - 1) / 2
    run = flown(INTEGRATOR, LQR, duration=20_000, noise_scale=scale)
    assert run["x1"].std() == pytest.approx(scale * 0.1 * (g / (2 - g)) ** 0.5, rel=0.03)


def test_noise_on_what_is_not_measured_is_refused():
    with pytest.raises(ctrldesign.SpecError, match=r'noise.*"x1"'):
        ctrldesign.Problem(INTEGRATOR | {"C": [2], "outputs": ["level"]})


@pytest.mark.parametrize("unit", [1, 1000])
def test_jitter_weighs_each_instant_of_the_window_alike_in_any_unit_of_time(unit):
    plant = {"kind": "linear", "A": [[-1 / unit]], "B": [1], "limits": {"u1": [-1e-15, 1e-15]}}
    scenario = {
        "duration": 2 * unit,
        "window": [0.7 * unit, 1.4 * unit],
        "initial": {"state": {"x1": 1}},
    }
    law = {"method": "lqr", "sample_time": 0.1 * unit}
    (run,) = ctrldesign.Problem(plant, {"it": law}, {"s": scenario}).run().runs
    mean, square = ((np.exp(-0.7 * k) - np.exp(-1.4 * k)) / (0.7 * k) for k in (1, 2))
    assert run.metrics["jitter"] == pytest.approx((square - mean**2) ** 0.5, rel=3e-3)


def test_jitter_is_the_rms_about_the_mean():
    plant = {"kind": "linear", "A": [[-1]], "B": [1]}
    law = LQR | {"weights": {"state": {"x1": 1e-12}, "input": {"u1": 1}}}
    window = [20, 20 + 10 * np.pi]
    run = flown(plant, law, duration=60, window=window, disturbance="5 + sin(2 * t)")
    assert run.metrics["jitter"] == pytest.approx((1 / 5 / 2) ** 0.5, rel=5e-3)


@pytest.mark.parametrize(
    ("detects", "announced", "told"),
    [(False, None, True), (False, False, False), (True, None, False), (True, True, True)],
)
def test_a_controller_that_is_told_never_commands_the_failed_wheel(detects, announced, told):
    law = {"method": "pd", "sample_time": 1, "fault_detection": detects}
    run = flown(RIGID, law, duration=5, initial=FROM_START, failed_wheels=[2], announced=announced)
    assert (run["torque"][0, 1] == 0) == told


def test_nmpc_keeps_a_limit_that_it_reads_through_noise():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1], "noise": {"x2": 0.01}}
    plant["limits"] = {"u1": [-1, 1], "x2": [-1, 1]}
    run = flown(
        plant, {"method": "nmpc", "sample_time": 0.1}, duration=40, target={"state": {"x1": 30}}
    )
    assert 0.95 < run.metrics["peak_x2"] < 1
    assert run.metrics["limit_violations"] == 0
