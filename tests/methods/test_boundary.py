import numpy as np
import pytest

import ctrldesign
from ctrldesign.methods.base.loop_poles import loop_poles
from tests.support.vehicles_with_appendages import (
    BEAM,
    flown,
    hinged_panels,
    nearest,
    on_hub,
    panel,
)

PAPER = {"kbp": 1.5, "kbd": 20, "kbc": 20, "ktp": 3, "ktd": 10, "ktc": 5}
PAPER |= {"kbop": 15, "kbod": 200, "ktop": 30, "ktod": 100}


def problem(plant, scenario=None, **keys):
    controllers = {"c": {"method": "boundary", "sample_time": 0.005, **keys}}
    return ctrldesign.Problem(plant, controllers, scenario and {"s": scenario})


def test_with_fast_samples_the_paper_gains_give_the_reference_poles():
    plant, method = hinged_panels(modes=6).build(), ctrldesign.Boundary(sample_time=2e-5, **PAPER)
    poles = loop_poles(plant, method, method.design(plant).numbers)
    reference = np.array(
        [-0.113 + 0.065j, -1.124 + 8.649j, -0.401, -1.192, -0.175 + 170.01j, -0.078]
    )
    found = nearest(poles, reference)
    assert found.real == pytest.approx(reference.real, abs=1e-3)
    assert found.imag == pytest.approx(reference.imag, rel=1e-4, abs=1e-3)


def test_a_root_gain_above_the_hinge_stiffness_is_refused_with_its_pole():
    with pytest.raises(ctrldesign.DesignError, match=r"pole at \+1\.1\d.*Lower kbc"):
        problem(hinged_panels(modes=6), **PAPER | {"kbc": 300}).design("c")


def test_samples_too_slow_for_the_twist_are_refused():
    with pytest.raises(ctrldesign.DesignError, match="Shorten sample_time"):
        problem(hinged_panels(modes=6), sample_time=0.03, **PAPER).design("c")


def test_a_vehicle_without_geometry_is_refused():
    with pytest.raises(ctrldesign.SpecError, match="appendages"):
        problem(on_hub())


def test_an_observer_started_at_the_truth_stays_on_it():
    start = {"attitude": {"yaw": "5 deg"}, "deflection": {"slopes": "[15, -10] deg"}}
    scenario = {"duration": 3, "initial": start | {"estimate": start}}
    run = flown(problem(hinged_panels(modes=4), scenario, **PAPER))
    assert abs(run["tip_deflection"]).max() > 0.05
    assert run["tip_deflection_estimate"] == pytest.approx(run["tip_deflection"], abs=1e-5)
    assert run["angle_estimate"] == pytest.approx(run["angle"], abs=1e-5)


def test_the_first_torque_is_the_papers_formula_on_the_estimate():
    believed = {"deflection": {"slopes": "[-5, 5] deg"}}
    scenario = {"duration": 0.01, "initial": {"estimate": believed}}
    scenario["target"] = {"attitude": {"yaw": "25 deg"}}
    torque = flown(problem(hinged_panels(modes=6), scenario, **PAPER))["torque"][0]
    assert torque == pytest.approx([0, 0, np.radians(1.5 * 25 + 20 * 2 * 5)], rel=2e-3)


WHEELS = {"layout": "pyramid", "elevation": "35 deg", "max_torque": 2}
SKEW = {"direction": [1, 1, 0.5], "normal": [0, 0, 1], "damping": 0.01, "modes": 3}


@pytest.mark.parametrize(
    "plant",
    [
        on_hub(BEAM | SKEW, hub=60, hub_mass=200),
        on_hub(panel(1, damping=0.02, modes=3), hub=40, wheels=WHEELS, orbit={"altitude": 7e5}),
    ],
)
def test_the_default_gains_turn_other_vehicles_about_all_axes(plant):
    target = {"attitude": {"roll": "20 deg", "pitch": "-30 deg", "yaw": "40 deg"}}
    scenario = {"duration": 100, "target": target}
    metrics = flown(problem(plant, scenario, sample_time=0.05)).metrics
    assert metrics["settling_time"] < 80
    assert metrics["final_estimate_error"] < 1e-4
