"""A linear plant with rational parameters is always proved, and never falsely."""

import json
import math

import numpy as np
import pytest
from pypdf import PdfReader
from scipy.optimize import brentq

import ctrldesign
from ctrldesign.analysis import robust_stability
from ctrldesign.synthesis.mu import small_gain
from ctrldesign.synthesis.realisation import System
from tests.support.dense_search import Loop
from tests.support.uncertain_linear import CATALOGUE, Spec, equations, law, linear, random_spec

RIGID_ON_TORQUERS = {
    "kind": "spacecraft",
    "inertia": [400, 1200, 1100],
    "torquers": {"max_torque": 1},
}
QUICK = ["a mode that nothing moves"]
SLOW = [
    "sensor gain",
    "discrete, every fifth step",
    "spring, off zero",
    "spring, ekf",
    "lag with dead time",
    "three equal lags",
    "feedthrough",
    "two masses",
    "levitation",
    "sensor's place",
    "room, with an offset",
    "slow sampling",
    "undamped",
    "two tanks, two pumps",
    "an integrator that nothing sees",
    "a conserved sum",
]


def slow(cases):
    return [pytest.param(each, marks=pytest.mark.slow) for each in cases]


def analysed(spec):
    problem = spec.problem()
    results = problem.run()
    return problem, results, results.loops["it"][0].loop.robustness


def assert_proved(spec, tightness):
    problem, _, found = analysed(spec)
    loop = Loop(spec, problem)
    assert not found.doubt
    assert not len(loop.lost_within(found.margin, 400))
    if found.worst is not None:
        assert loop.lost(np.outer([1, 1.003, 1.01], found.worst)).any()
    assert found.margin > tightness * (found.at_most or 100)


@pytest.mark.parametrize("case", [*QUICK, 53, *slow([*SLOW, *range(27, 30)])])
def test_no_plant_in_the_proved_box_is_lost_and_one_just_beyond_it_is(case):
    assert_proved(CATALOGUE.get(case) or random_spec(case), 0.95)


@pytest.mark.parametrize("case", slow(["sensor's place", "spring", "converter"]))
def test_the_proof_stands_where_no_model_can_be_fitted(case, monkeypatch):
    def fails(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(robust_stability, "RationalLoop", fails)
    assert_proved(CATALOGUE[case], 0.3)


@pytest.mark.parametrize("damping", [0.5, 0.01])
def test_small_gain_holds_up_to_the_peak_of_a_resonance(damping):
    peak = 1 / (2 * damping * math.sqrt(1 - damping**2))

    def require_decay(gain):
        a = 30 * np.array([[0, 1], [-1, -2 * damping]])  # nearly five turns in each span
        system = System(a, np.array([[0], [30 * gain]]), np.eye(1, 2), np.zeros((1, 1)))
        small_gain.require_decay([small_gain.of_unit_time(system)], idle=0)

    require_decay(0.999 / peak)
    with pytest.raises(small_gain.GainTooHigh):
        require_decay(1.001 / peak)


def test_an_input_that_rests_on_its_limit_bounds_the_margin_and_is_not_called_unstable(tmp_path):
    plant = linear([["-a"]], [1], {"a": [1, 3]}, limits={"u1": [-5, 5]})
    _, results, found = analysed(Spec(plant, law("lqr", 0.1), {"x1": 2}))
    assert 0.485 < found.margin < 0.5  # u = 2 a is 5 at a = 2.5
    assert not found.doubt
    assert any("limit" in each for each in results.warnings)
    assert not any("nstable" in each for each in results.warnings)
    results.write(tmp_path)
    written = json.loads((tmp_path / "results.json").read_text())
    assert "limit" in written["designs"]["it"]["loops"][0]["robustness"]["no_loop"]
    text = " ".join(page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages)
    assert "No linear loop" in text


def test_a_limit_that_only_a_narrow_band_of_plants_meets_is_found():
    def decay(a):
        return 1 + 1 / (1 + (50 * (a - 0.37)) ** 2)

    formula = "-1 - 1 / (1 + (50 * (a - 0.37))^2)"
    plant = linear([[formula]], [1], {"a": [-1, 1]}, limits={"u1": [-1.9, 1.9]})
    found = analysed(Spec(plant, law("lqr", 0.1), {"x1": 1}))[2]
    exact = brentq(lambda a: decay(a) - 1.9, 0, 0.37)  # the input at rest is the decay rate
    assert 0.97 * exact < found.margin < exact


def test_no_proof_crosses_the_pole_of_a_formula():
    # The loop is stable on both sides of T = 0, where there is no plant.
    found = analysed(Spec(linear([["-1 / T^2"]], [1], {"T": [0.6, 1.1]}), law("lqr", 0.1)))[2]
    assert 0.9 * 3.4 < found.margin < 3.4
    assert not found.doubt


@pytest.mark.slow
def test_a_plant_whose_slopes_move_with_its_rest_point_is_not_called_proved():
    # The flow rests at sqrt(load), and the loop's gain is twice that.
    formulas = {"level": "flow^2 - load", "flow": "4 * (u - flow)"}
    plant = equations(formulas, {"load": [1, 4]}, limits={"u": [0, 20]})
    assert "rest point" in analysed(Spec(plant, law("lqr", 0.05), {"level": 1}))[2].doubt


def test_a_nonlinear_plant_is_proved_if_only_its_input_moves():
    plant = equations({"x": "v", "v": "u - g * sin(x)"}, {"g": [8, 12]})
    assert not analysed(Spec(plant, law("lqr", 0.02), {"x": 0.5}))[2].doubt


@pytest.mark.slow
def test_a_spacecraft_that_integral_action_holds_against_a_torque_is_proved():
    plant = RIGID_ON_TORQUERS | {"uncertainty": {"inertia": "10 %"}}
    scenario = {"duration": 2, "disturbance": [0.01, 0, 0]}
    required = [{"metric": "stability_margin", "min": 1}]
    problem = ctrldesign.Problem(plant, {"it": law("lqr", 1)}, {"case": scenario}, required)
    assert not problem.run().loops["it"][0].loop.robustness.doubt
