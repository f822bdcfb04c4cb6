import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from tests.support.vehicles_with_appendages import BEAM, flown, on_hub

PRINTED = {"alpha": 5, "g1": 25, "g2": 0.005, "bandwidth": "1e9 rad/s"}
HALF_TURN = {"attitude": {"yaw": "180 deg"}}


def problem(plant, scenario=None, **keys):
    controllers = {"c": {"method": "super_twisting", "sample_time": 0.05, **keys}}
    return ctrldesign.Problem(plant, controllers, scenario and {"s": scenario})


def sig(x, power):
    return np.sign(x) * abs(x) ** power


@pytest.mark.parametrize(("error", "rate"), [(0.3, -0.1), (-0.02, -0.4), (1.0, 0.2)])
def test_about_one_axis_and_without_the_cap_it_is_the_papers_law(error, rate):
    controller = problem(on_hub(hub=317.746, max_torque=1e6), **PRINTED).design("c")
    y = [*Rotation.from_rotvec([0, 0, error]).as_quat(), 0, 0, rate]
    surface = error + sig(rate, 1.4) / 5
    for sample in range(3):
        integral = 0.005 * np.sign(surface) * 0.05 * sample
        wanted = -317.746 * (5 / 1.4 * sig(rate, 0.6) + 25 * sig(surface, 0.5) + integral)
        assert controller(0, y) == pytest.approx([0, 0, wanted], rel=1e-7)


def test_the_printed_gains_overshoot_by_171_degrees_and_the_design_says_why():
    scenario = {"duration": 40, "target": HALF_TURN}
    study = problem(on_hub(hub=317.746), scenario, sample_time=0.01, **PRINTED)
    assert np.degrees(flown(study).metrics["overshoot"]) == pytest.approx(171, abs=1)
    assert "will overshoot" in " ".join(study._designed("c").evidence.notes)


@pytest.mark.parametrize(
    ("inertia", "torque", "sample_time"),
    [([0.03, 0.04, 0.02], 1e-3, 0.1), ([300, 310, 320], 12, 0.05), ([3000, 1200, 3200], 0.2, 1)],
)
def test_the_defaults_settle_within_twice_the_minimum_time_under_a_steady_torque(
    inertia, torque, sample_time
):
    shortest = 2 * np.sqrt(2.5 * max(inertia) / torque)
    turn = Rotation.from_rotvec(2.5 * np.array([1, 2, -2]) / 3).as_quat()
    scenario = {"duration": 6 * shortest, "target": {"attitude": {"quaternion": list(turn)}}}
    scenario["disturbance"] = [0.02 * torque, -0.01 * torque, 0.02 * torque]
    plant = on_hub(hub=inertia, max_torque=torque)
    run = flown(problem(plant, scenario, sample_time=sample_time))
    assert run.metrics["settling_time"] < 2 * shortest
    assert run.metrics["overshoot"] < np.radians(0.1)
    assert run["torque"][-5:] == pytest.approx(-np.tile(scenario["disturbance"], (5, 1)), rel=1e-3)
    assert run.metrics["final_error"] < 1e-6


def test_with_its_torque_cancelled_the_beam_rings_as_a_cantilever_on_a_still_hub():
    plant = on_hub(BEAM | {"damping": 0.005, "motions": ["bending"], "modes": 2})
    scenario = {"duration": 15, "initial": {"deflection": {"tip": "2 mm"}}}
    run = flown(problem(plant, scenario, sample_time=0.005, cancel_modes=True))
    tip, late = run["tip_deflection"][:, 0], run.times > 5
    crossings = run.times[1:][(tip[1:] * tip[:-1] < 0) & late[1:]]
    assert np.pi / np.diff(crossings).mean() == pytest.approx(7.803, rel=0.005)
    assert run["error"][late].max() < 0.01 * abs(tip[late]).max() / 4


def test_cancelling_modes_that_the_samples_cannot_follow_is_refused():
    with pytest.raises(ctrldesign.SpecError, match="cancel_modes: the plant has no mode below"):
        problem(on_hub(BEAM), cancel_modes=True)


def test_the_design_says_which_frequency_errors_make_cancelling_diverge():
    plant = on_hub(BEAM | {"damping": 0.005, "motions": ["bending"], "modes": 2})
    for scale, column in [(0.8, 1), (0.95, 3)]:
        scenario = {"duration": 10, "initial": {"deflection": {"tip": "0.01 mm"}}}
        scenario["true_plant"] = {"frequency_scale": scale}
        study = problem(plant, scenario, sample_time=0.005, cancel_modes=True)
        decay = study._designed("c").evidence.tables[1].rows[0][column]
        grew = flown(study).metrics["residual_tip_deflection"] > 1e-5
        assert grew == (decay < 0) == (scale == 0.8)
