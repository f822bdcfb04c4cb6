"""Random specs, against a simulator written apart. `python -m benchmarks.verdicts` examines 500."""

import pytest

import ctrldesign
from tests.support.fuzzing import seeds
from tests.support.search.claims import Outcome, examined, scenes_of
from tests.support.search.specs import CONTROLLER, random_spec


@pytest.mark.parametrize("seed", seeds(quick=2, total=36))
def test_no_pass_is_false_and_no_word_of_instability_is(seed):
    checks = examined(random_spec(seed), seed)[1]
    assert [each.detail for each in checks if each.outcome is Outcome.FALSE] == []
    assert sum(each.outcome is Outcome.TRUE for each in checks) > len(checks) / 2


# The rest shows that the search can fail, on a loop whose figures are known in closed form. With the
# weights below, the integrator's sampled law is u = -0.5 x / dt, so that x(k+1) = x(k) / 2.
DT = 0.1
HALVING = {
    "plant": {
        "kind": "linear",
        "states": ["x"],
        "inputs": ["u"],
        "A": [[0]],
        "B": [["b"]],
        "parameters": {"b": 1.0},
        "uncertainty": {"parameters": {"b": [0.9, 1.1]}},
    },
    "controllers": {
        CONTROLLER: {
            "method": "lqr",
            "sample_time": DT,
            "weights": {"state": {"x": 1}, "input": {"u": 2 * DT**2}},
        }
    },
    "scenarios": {
        "s": {"duration": 3 * DT, "initial": {"state": {"x": 1.0}}, "target": {"state": {"x": 0.0}}}
    },
}


def halving(gain=1.0):
    scenario = HALVING["scenarios"]["s"] | {"true_plant": {"parameters": {"b": gain}}}
    spec = HALVING | {"scenarios": {"s": scenario}}
    return scenes_of(spec, ctrldesign.Problem(**spec))["s"]


def outcomes(checks):
    return {each.outcome for each in checks}


@pytest.mark.parametrize(
    ("metric", "side", "true", "false"),
    [
        ("final_error", "max", 0.126, 0.124),  # 1 / 2^3
        ("peak_u", "max", 5.01, 4.99),
        ("peak_x", "min", 0.99, 1.01),
        ("settling_time", "max", 0.6, 0.5),  # 1 / 2^6 is the first within 2 %
        ("gain_margin", "min", 11.8, 12.3),  # at a gain of 4, or 12.04 dB, the pole is at -1
        ("delay_margin", "min", 0.26, 0.28),  # 2.69 samples, by the roots of its polynomial
        ("disk_margin", "min", 1.15, 1.25),  # the disk reaches that gain at 6 / 5
        ("decay_rate", "min", 6.9, 10),  # ln 2 in a sample
    ],
)
def test_the_search_accepts_a_limit_that_holds_and_refutes_one_just_beyond(
    metric, side, true, false
):
    scene = halving()
    assert outcomes(scene.of_pass({"metric": metric, side: true}, None)) == {Outcome.TRUE}
    assert Outcome.FALSE in outcomes(scene.of_pass({"metric": metric, side: false}, None))


def with_loop(**loop):
    return {
        "warnings": [],
        "designs": {CONTROLLER: {"loops": [{"scenario": "s", "case": "s"} | loop]}},
    }


@pytest.mark.parametrize(("gain", "outcome"), [(3.9, Outcome.FALSE), (4.1, Outcome.TRUE)])
def test_the_search_refutes_a_word_of_instability_below_a_gain_of_4(gain, outcome):
    assert outcomes(halving(gain).of_instability(with_loop(stable=False))) == {outcome}


@pytest.mark.parametrize(("gain", "is_refuted"), [(3.0, False), (3.5, True)])
def test_the_search_refutes_a_stability_margin_whose_box_holds_a_gain_of_4(gain, is_refuted):
    plant = HALVING["plant"] | {"uncertainty": {"parameters": {"b": [gain - 0.25, gain + 0.25]}}}
    spec = HALVING | {"plant": plant}
    claimed = with_loop(robustness={"margin": 2.5, "quantities": [{"name": "b", "worst": None}]})
    checks = scenes_of(spec, ctrldesign.Problem(**HALVING))["s"].of_pass(
        {"metric": "stability_margin"}, claimed
    )
    assert (Outcome.FALSE in outcomes(checks)) == is_refuted
