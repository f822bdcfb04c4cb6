import numpy as np
import pytest

import ctrldesign
from tests.support.vehicles import FROM_START, RIGID, intelsat, run

LAW = {"method": "adaptive_robust", "sample_time": 0.2}


def test_a_smooth_turn_peaks_at_its_closed_form_torque_and_ends_on_time():
    plant = {"kind": "spacecraft", "inertia": [900, 1000, 1100], "torquers": {"max_torque": 50}}
    law = LAW | {"sample_time": 0.05, "guidance": {"kind": "smooth", "duration": 25}}
    metrics = (
        run(plant, law, duration=30, target={"attitude": {"yaw": "60 deg"}}, window=[25, 30])
        .runs[0]
        .metrics
    )
    assert metrics["peak_torque"] == pytest.approx(
        2 * np.pi * 1100 * np.radians(60) / 25**2, rel=1e-3
    )
    assert metrics["window_error"] < 1e-6


def test_the_estimate_moves_to_the_true_inertia_and_stays_within_its_bounds():
    plant = {"kind": "spacecraft", "inertia": [900, 1000, 1100], "torquers": {"max_torque": 50}}

    def estimates(**keys):
        law = (
            LAW
            | {
                "sample_time": 0.05,
                "adaptation_gain": 2e7,
                "guidance": {"kind": "smooth", "duration": 25},
            }
            | keys
        )
        scenario = {"target": {"attitude": {"yaw": "60 deg"}}, "true_plant": {"inertia_scale": 1.2}}
        return run(plant, law, duration=40, **scenario).runs[0]["inertia_estimate"][:, 2]

    assert estimates()[-1] == pytest.approx(1320, rel=0.02)
    assert estimates(inertia_bound=0.1).max() == pytest.approx(1210)


def test_defaults_serve_wheels_with_stored_momentum():
    flown = run(RIGID, LAW, duration=200, initial=FROM_START | {"wheel_momentum": 5}).runs[0]
    assert flown.metrics["settling_time"] < 2 * flown.metrics["minimum_time"]


@pytest.mark.parametrize("method", ["pd", "lqr", "time_optimal"])
def test_a_shaper_quiets_the_panels_under_any_tracking_law(method):
    plant = intelsat()[0] | {"modes": intelsat()[0]["modes"][:1]}

    def vibration(**shaper):
        law = {
            "method": method,
            "sample_time": 0.1,
            "guidance": {"kind": "smooth", "duration": 24, **shaper},
        }
        flown = run(
            plant, law, duration=32, target={"attitude": {"yaw": "30 deg"}}, window=[24, 32]
        )
        return flown.runs[0].metrics["residual_vibration"]

    assert vibration(shaper="zv") < vibration() / 20


def test_a_shaper_longer_than_the_turn_has_no_design():
    guidance = {"kind": "smooth", "duration": 2, "shaper": {"frequencies": "0.1 Hz"}}
    with pytest.raises(ctrldesign.DesignError, match="shaper alone takes 5 s"):
        ctrldesign.Problem(RIGID, {"it": LAW | {"guidance": guidance}}).design("it")
