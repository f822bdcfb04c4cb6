"""`stability_margin`, against closed forms and against loops that are assembled here."""

import json
import math
import tomllib
from itertools import product

import numpy as np
import pytest
from pypdf import PdfReader
from scipy.linalg import expm

import ctrldesign
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.metrics.runs import RunRequest, run_case
from tests.support.vehicles import PROBLEMS, RIGID, run

PROVED = [{"metric": "stability_margin", "min": 1}]
LQR = {"method": "lqr", "sample_time": 0.1, "weights": {"state": {"x": 4}, "input": {"u": 1}}}


def first_order(formula="a * x + u", **uncertainty):
    return {
        "kind": "equations",
        "states": ["x"],
        "inputs": ["u"],
        "parameters": {"a": 1},
        "derivatives": {"x": formula},
        "limits": {"u": [-50, 50]},
        "uncertainty": uncertainty,
    }


def analysed(plant, controller=LQR, requirements=PROVED, **scenario):
    scenario = scenario or {"duration": 1}
    problem = ctrldesign.Problem(plant, {"it": controller}, {"case": scenario}, requirements)
    return problem, problem.run()


def gain_of(problem):
    """Of a static law on one state, from the callable."""
    controller = problem.design("it")
    return -controller(0, [1e-6])[0] / 1e-6


def test_a_first_order_loop_is_lost_where_its_pole_outruns_its_gain():
    problem, results = analysed(first_order(parameters={"a": [0, 2]}))
    exact = gain_of(problem) - 1  # x' = (a - K) x has no decay at a = K, sampled or not
    assert 0.97 * exact < results.requirements[0].worst <= exact
    assert results.passed


def test_gain_and_pole_vary_each_on_its_own():
    problem, results = analysed(first_order(parameters={"a": [0, 2]}, gain="40 %"))
    gain = gain_of(problem)
    exact = (gain - 1) / (1 + 0.4 * gain)  # 1 + m = K (1 - 0.4 m)
    assert exact < 1
    assert 0.97 * exact < results.requirements[0].worst <= exact
    assert not results.passed
    assert any("Unstable on a plant within the stated" in each for each in results.warnings)


def test_the_worst_plant_is_recorded_flown_and_reported_and_judged_by_nothing(tmp_path):
    limit = {"metric": "final_error", "max": 0.01}
    plant, start = first_order(parameters={"a": [-2, 4]}), {"state": {"x": 1}}
    problem, results = analysed(plant, LQR, [*PROVED, limit], duration=8, initial=start)
    assert [each.passed for each in results.requirements] == [False, True]
    results.write(tmp_path)
    written = json.loads((tmp_path / "results.json").read_text())
    (quantity,) = written["designs"]["it"]["loops"][0]["robustness"]["quantities"]
    assert quantity["worst"] == pytest.approx(gain_of(problem), rel=2e-3)
    assert quantity["share"] == 1
    nominal, worst = written["runs"]
    assert (nominal["judged"], worst["judged"], worst["draws"]) == (True, False, {"a": 4})
    assert results.worst_plants[0]["error"][-1] > 10
    text = " ".join(page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages)
    assert "Stability over the stated uncertainty" in text
    assert "worst plant" in text


def test_a_parameter_that_is_not_rational_gives_a_search_that_says_so():
    problem, results = analysed(first_order("exp(a - 1) * x + u", parameters={"a": [0.5, 1.5]}))
    exact = math.log(gain_of(problem)) / 0.5
    assert 0.96 * exact < results.requirements[0].worst <= exact
    assert "not a proof" in results.requirements[0].worst_case
    assert any("not a proof" in each for each in results.warnings)


def test_a_narrow_island_of_instability_is_found():
    # The pole rises by 3 within 0.0005 of a = 1.3, and is 1 elsewhere.
    plant = first_order("(1 + 3 / (1 + (2000 * (a - 1.3))^2)) * x + u", parameters={"a": [0, 2]})
    assert 0.28 < analysed(plant)[1].requirements[0].worst < 0.3


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
def test_a_loop_that_passes_300_random_runs_is_unstable_where_a_fast_mode_folds_on_to_a_slow_one():
    study = tomllib.loads((PROBLEMS / "hinf_sliding.toml").read_text())
    plant = study["plant"] | {"uncertainty": dict.fromkeys(["inertia", "frequencies", "gain"], 0.1)}
    scenario = {
        "duration": 30,
        "initial": {"attitude": {"yaw": "0.5 deg"}},
        "dispersion": {"runs": 300},
    }
    settles = {"metric": "final_error", "max": "0.1 deg"}
    problem, results = analysed(
        plant, study["controllers"]["sliding_mode"], [settles, *PROVED], **scenario
    )
    flown, proved = results.requirements
    assert flown.passed and flown.judged == 301
    found = results.loops["it"][0].loop.robustness
    assert not proved.passed and not found.doubt
    assert 0.88 * found.at_most < proved.worst < found.at_most < 1
    # The simulation shares nothing with the analysis but the plant's function and the controller.
    quiet = problem._study.scenarios["case"].model_copy(
        update={"duration": 1500.0, "noise_scale": 0.0}
    )
    case = RunRequest("case", quiet, (), deviations=tuple(found.to_fly))
    (flight,) = run_case(problem.plant, case, {"it": Simulator(problem.design("it"))}, timed=False)
    ringing = [abs(each).max() for each in np.array_split(flight["rate"][:, 2], 5)]
    assert ringing[-1] > ringing[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_lightly_damped_sampled_loop_has_the_margin_of_a_dense_search(seed):
    random = np.random.default_rng(seed)
    damping, spread = 10 ** random.uniform(-3, -1.5), random.uniform(0.1, 0.3)
    rows = [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", -damping, damping]]
    plant = {
        "kind": "linear",
        "parameters": {"k": 1, "m": 1},
        "A": [*rows, ["k / m", "-k / m", f"{damping} / m", f"-{damping} / m"]],
        "B": [0, 0, 1, 0],
        "C": [[0, 1, 0, 0]],
        "uncertainty": {"parameters": {"k": [1 - spread, 1 + spread], "m": [0.9, 1.1]}},
    }
    problem, results = analysed(plant, {"method": "hinf", "sample_time": 0.2})
    law = problem.design("it").state_space()

    def is_stable(deviations):
        k, m = 1 + deviations * [spread, 0.1]
        pull = np.array([-k, k, -damping, damping])
        whole = np.zeros((5, 5))
        whole[:2, 2:4], whole[2], whole[3, :4] = np.eye(2), [*pull, 1], -pull / m
        (a, b), c = np.hsplit(expm(0.2 * whole)[:4], [4]), np.eye(4)[[1]]
        loop = np.block([[a + b @ law.D @ c, b @ law.C], [law.B @ c, law.A]])
        return abs(np.linalg.eigvals(loop)).max() < 1

    margin, grid = (
        results.requirements[0].worst,
        np.array(list(product(np.linspace(-1, 1, 15), repeat=2))),
    )
    assert all(map(is_stable, margin * grid))
    assert not all(map(is_stable, 1.05 * margin * grid))


def test_a_rigid_vehicle_is_lost_where_its_sampled_rate_gain_overshoots():
    plant = {
        "kind": "spacecraft",
        "inertia": [100, 100, 100],
        "torquers": {"max_torque": 10},
        "uncertainty": {"inertia": "10 %", "gain": "10 %"},
    }
    problem, results = analysed(plant, {"method": "pd", "sample_time": 1, "guidance": "none"})
    rate_gain = -problem.design("it")(0, [0, 0, 0, 1, 1e-6, 0, 0])[0] / 1e-6
    # By Jury's test, a sampled double integrator under PD needs g Kd T < 2 J.
    ratio = 2 * 100 / rate_gain
    exact = 10 * (ratio - 1) / (ratio + 1)
    assert 0.95 * exact < results.requirements[0].worst <= exact


def test_a_campaign_draws_from_the_stated_ranges_unless_it_has_its_own():
    plant = first_order(parameters={"a": [0, 0.5]}, gain="20 %")
    scenario = {"duration": 0.1, "initial": {"state": {"x": 1}}}
    problem, results = analysed(
        plant, LQR, None, dispersion={"runs": 20, "keep_histories": True}, **scenario
    )
    gain = gain_of(problem)
    for each in results.runs:
        a, given = each.draws["a"], 1 + each.draws["gain of u"]
        assert 0 < a < 0.5 and 0.8 < given < 1.2
        moved = math.exp(0.1 * a) - given * gain * math.expm1(0.1 * a) / a
        assert each["x"][1] == pytest.approx(moved, rel=1e-6)
    own = {"runs": 3, "gain": 0, "parameters": {"a": "1 %"}}
    for each in analysed(plant, LQR, None, dispersion=own, **scenario)[1].runs:
        assert list(each.draws) == ["a"] and abs(each.draws["a"]) < 0.01


FLEXIBLE = RIGID | {"modes": [{"frequency": "1 Hz", "coupling": [18, 0, 0], "damping": 0.01}]}


@pytest.mark.parametrize(
    ("plant", "requirement", "said"),
    [
        (RIGID, PROVED[0], "needs ranges"),
        (
            RIGID | {"uncertainty": {"gain": 0.1}},
            {"metric": "stability_margin", "max": 2},
            "lower bound",
        ),
        (RIGID | {"uncertainty": {"frequencies": 0.1}}, PROVED[0], "nothing of the kind"),
        (FLEXIBLE | {"uncertainty": {"inertia": 0.2}}, PROVED[0], "not positive definite"),
        (first_order("x / a + u", parameters={"a": [-1, 2]}), PROVED[0], "impossible plant"),
        (first_order(parameters={"a": [2, 1]}), PROVED[0], "least, most"),
    ],
)
def test_what_cannot_be_analysed_is_refused_with_its_cause(plant, requirement, said):
    with pytest.raises(ctrldesign.SpecError, match=said):
        run(plant, {"method": "lqr", "sample_time": 0.1}, [requirement], duration=1)
