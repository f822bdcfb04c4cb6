"""Which cases a requirement covers, and what becomes of those that have no value."""

import json
import math

import pytest

import ctrldesign
from ctrldesign.terminal import print_verdict
from tests.support.vehicles import RIGID, run

PD = {"method": "pd", "sample_time": 1}
BODY = {"kind": "spacecraft", "inertia": [10, 10, 10], "torquers": {"max_torque": 1}}
INTEGRATOR = {"kind": "linear", "A": [[0]], "B": [1]}


def written(results, folder):
    results.write(folder, report=False)
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


def test_four_wheels_have_one_case_with_none_failed_four_with_one_and_six_with_two():
    requirements = [
        {"metric": metric, key: limit, "failure_counts": counts}
        for metric, key, limit in [("peak_torque", "max", 1), ("decay_rate", "min", -1)]
        for counts in ([0], [0, 1], [2, 3])
    ]
    verdicts = run(RIGID, PD, requirements, duration=2, failure_counts=[0, 1, 2]).requirements
    assert [each.judged for each in verdicts] == [1, 5, 6] * 2
    assert verdicts[-1].terms == "with 2 or 3 failed wheels, though no case has 3"


def test_a_run_counts_the_wheels_that_have_failed_by_its_end_and_a_loop_those_of_its_time():
    faults = [{"wheel": 1, "at": 1, "kind": "weakened"}, {"wheel": 2, "at": 2, "kind": "seizing"}]
    requirements = [
        {"metric": "peak_torque", "max": 1, "failure_counts": [1]},
        {"metric": "decay_rate", "min": -1, "failure_counts": [0]},
        {"metric": "decay_rate", "min": -1, "failure_counts": [1]},
    ]
    verdicts = run(RIGID, PD, requirements, duration=4, faults=faults).requirements
    assert [each.judged for each in verdicts] == [1, 2, 1]
    with pytest.raises(ctrldesign.SpecError, match="covers no case"):
        run(RIGID, PD, [requirements[0] | {"failure_counts": [0]}], duration=4, faults=faults)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"failure_counts": [2]}, "covers no case"),
        ({"failure_counts": [0, 5]}, "5 wheels cannot fail"),
        ({"proof": True}, "only stability_margin"),
    ],
)
def test_a_requirement_that_can_judge_nothing_is_refused_before_any_design(keys, message):
    requirement = {"metric": "gain_margin", "min": "6 dB"} | keys
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.Problem(RIGID, {"pd": PD}, {"rest": {"duration": 2}}, [requirement])


def test_a_case_that_exists_only_between_two_samples_fails_the_requirement_that_names_it():
    faults = [{"wheel": 1, "at": 1.2}, {"wheel": 2, "at": 1.4}]
    requirement = {"metric": "decay_rate", "min": -1, "failure_counts": [1]}
    (verdict,) = run(RIGID, PD, [requirement], duration=4, faults=faults).requirements
    assert not verdict.passed
    assert "covers none" in verdict.unjudged[0].reason


@pytest.mark.parametrize(
    ("at", "duration", "acts"), [(3, 4, True), (3.1, 4, False), (3.1, 3.5, False)]
)
def test_a_fault_fails_a_wheel_only_if_its_first_sample_is_flown(at, duration, acts, capsys):
    requirement = {"metric": "peak_torque", "max": 1, "failure_counts": [1]}
    results = run(RIGID, PD, [requirement], duration=duration, faults=[{"wheel": 1, "at": at}])
    assert results.requirements[0].passed is acts
    print_verdict(results)
    assert ("A fault never acts" not in capsys.readouterr().err) is acts


def test_a_fault_that_a_campaign_draws_beyond_the_end_fails_no_wheel():
    requirement = {"metric": "peak_torque", "max": 1, "failure_counts": [1]}
    campaign = {"runs": 12, "fault_time": 3, "seed": 1}
    faults = [{"wheel": 1, "at": 3}]
    results = run(RIGID, PD, [requirement], duration=4, faults=faults, dispersion=campaign)
    in_time = [each for each in results.runs if each.faults[0]["at"] <= 3]
    assert 0 < len(in_time) < len(results.runs)
    assert results.requirements[0].judged == len(in_time) + 1  # and the nominal run


def test_a_case_without_a_value_is_listed_and_the_others_do_not_pass_for_it(tmp_path, capsys):
    scenarios = {
        "step": {"duration": 20, "target": {"state": {"x1": 1}}},
        "hold": {"duration": 20},
    }
    requirement = {"metric": "overshoot", "max": "50 %"}
    law = {"method": "lqr", "sample_time": 0.5}
    results = ctrldesign.Problem(INTEGRATOR, {"lqr": law}, scenarios, [requirement]).run()
    (verdict,) = written(results, tmp_path)["requirements"]
    assert (verdict["passed"], verdict["worst_kind"]) == (False, "unknown")
    (case,) = verdict["unjudged"]
    assert (case["controller"], case["scenario"]) == ("lqr", "hold")
    print_verdict(results)
    assert f"could not judge lqr: hold: {case['reason']}" in capsys.readouterr().out


def test_without_an_outside_torque_a_wheel_never_fills(tmp_path):
    plant = RIGID | {"wheels": RIGID["wheels"] | {"max_momentum": 10}}
    requirements = [{"metric": "time_to_full_wheel", key: "1e9 s"} for key in ("min", "max")]
    found = written(run(plant, PD, requirements, duration=20), tmp_path)["requirements"]
    assert [each["passed"] for each in found] == [True, False]
    assert {(each["worst"], each["worst_kind"]) for each in found} == {(None, "never")}
    assert not any(each["unjudged"] for each in found)


def test_a_required_minimum_time_is_that_of_a_campaigns_heaviest_draw():
    turn = {"attitude": {"yaw": "0.1 rad"}}
    results = run(
        BODY | {"inertia": [6, 8, 10]},
        PD,
        [{"metric": "minimum_time", "max": "2 s"}, {"metric": "gain_margin", "min": "1 dB"}],
        duration=2,
        target=turn,
        dispersion={"runs": 3, "inertia": "20 %", "seed": 2},
    )
    heaviest = max(each.draws["inertia_greatest"] for each in results.runs)
    time, margin = results.requirements
    assert (time.judged, time.passed) == (4, False)
    assert time.worst == pytest.approx(2 * math.sqrt(1 + heaviest), rel=0.01)
    assert "not on a campaign's draws" in margin.terms


def test_a_search_passes_as_no_proof_and_fails_where_a_proof_is_required():
    plant = {
        "kind": "equations",
        "states": ["x"],
        "inputs": ["u"],
        "parameters": {"a": 1},
        "derivatives": {"x": "exp(a - 1) * x + u"},
        "uncertainty": {"parameters": {"a": [0.9, 1.1]}},
    }
    requirements = [
        {"metric": "stability_margin", "min": 1, "proof": each} for each in (False, True)
    ]
    law = {"method": "lqr", "sample_time": 0.05}
    searched, proved = run(plant, law, requirements, duration=1).requirements
    assert (searched.passed, proved.passed) == (True, False)
    assert "not a proof" in proved.unjudged[0].reason
