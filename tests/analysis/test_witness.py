"""A figure that the simulator does not bear out is not given, and a run can overrule the analysis."""

import numpy as np
import pytest

from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.resting_plant import RestingPlant
from ctrldesign.analysis.run_agreement import History, disagreement
from tests.support.vehicles import RIGID, run

PD = {"method": "pd", "sample_time": 1, "bandwidth": "0.3 rad/s"}
MARGINS = [{"metric": name, "min": 0} for name in ("gain_margin", "delay_margin")]


def test_a_linearisation_that_is_wrong_by_a_tenth_gives_no_gain_or_delay_margin(monkeypatch):
    assert run(RIGID, PD, MARGINS, duration=2).passed
    exact = CaseSample.drive_jacobians

    def too_weak(*arguments):
        a, b = exact(*arguments)
        return a, 0.9 * b

    monkeypatch.setattr(CaseSample, "drive_jacobians", too_weak)
    for verdict in run(RIGID, PD, MARGINS, duration=2).requirements:
        assert not verdict.passed
        assert "does not bear out" in verdict.unjudged[0].reason


def test_a_delay_that_is_rounded_to_whole_samples_gives_no_delay_margin(monkeypatch):
    monkeypatch.setattr(RestingPlant, "early_part", lambda self, fraction: 0 * self.b)
    gain, delay = run(RIGID, PD, MARGINS, duration=2).requirements
    assert (gain.passed, delay.passed) == (True, False)


def test_a_loop_that_only_a_wrong_linearisation_makes_unstable_is_not_called_so(monkeypatch):
    exact = CaseSample.drive_jacobians

    def reversed_input(*arguments):
        a, b = exact(*arguments)
        return a, -b

    monkeypatch.setattr(CaseSample, "drive_jacobians", reversed_input)
    results = run(RIGID, PD, MARGINS, duration=2)
    assert (results.passed, results.unstable) == (False, [])


def test_dry_friction_at_rest_leaves_no_figure_of_the_loop():
    sticking = oscillator("-0.2 * sign(v)")
    (verdict,) = run(sticking, LQR, [{"metric": "decay_rate", "min": 0}], duration=1).requirements
    assert "dry friction" in verdict.unjudged[0].reason


@pytest.mark.parametrize(
    "keys",
    [
        {"sensors": {"delay": 1}},
        {"wheels": RIGID["wheels"] | {"viscous_friction": 1e-5, "rotor_inertia": 0.004}},
    ],
    ids=["predictor", "friction"],
)
def test_a_controller_that_reads_a_spare_wheels_momentum_keeps_its_margins(keys):
    assert run(RIGID | keys, PD, MARGINS, duration=2, disturbance=[1e-4, 0, 0]).passed


def oscillator(pumping):
    """Beyond a speed of 0.001 the damping turns negative, which the linearisation cannot see."""
    return {
        "kind": "equations",
        "states": ["x", "v"],
        "inputs": ["u"],
        "limits": {"u": [-100, 100]},
        "derivatives": {"x": "v", "v": f"u - x + {pumping}"},
    }


LQR = {
    "method": "lqr",
    "sample_time": 0.05,
    "weights": {"state": {"x": 0.1, "v": 0.1}, "input": {"u": 1}},
}
BOTH = [{"metric": "gain_margin", "min": 3}, {"metric": "final_error", "max": 1e6}]
NEARBY = {"duration": 120, "initial": {"state": {"x": 0.05}}}


@pytest.mark.parametrize(
    ("pumping", "said"),
    [
        ("0.1 * v^3 / (abs(v)^3 + 1e-9)", "keeps cycling"),
        ("0.55 * v^3 / (v^2 + 1e-6)", "grows"),
        ("2 * v^3 / (v^2 + 1e-6)", "diverge"),
    ],
)
def test_a_run_that_will_not_rest_stops_the_margin_and_itself_from_passing(pumping, said):
    results = run(oscillator(pumping), LQR, BOTH, **NEARBY)
    for verdict in results.requirements:
        assert not verdict.passed
        assert said in verdict.unjudged[0].reason
    assert results.loops["it"][0].loop.stable is None
    assert any("disagree" in each for each in results.warnings)


@pytest.mark.parametrize("disturbance", [None, ["0.1 * sin(t)"], ["1e-8 * t^4"]])
def test_a_run_that_decays_or_follows_its_load_disputes_nothing(disturbance):
    assert run(oscillator("0"), LQR, BOTH, disturbance=disturbance, **NEARBY).passed


def test_a_vehicle_that_tumbles_once_its_wheel_is_full_disputes_nothing():
    wheels = {"layout": "orthogonal", "max_torque": 0.6, "max_momentum": 1}
    fills = [{"metric": "time_to_full_wheel", "min": 90}]
    results = run(RIGID | {"wheels": wheels}, PD, fills, duration=160, disturbance=[0.01, 0, 0])
    assert results.requirements[0].worst == pytest.approx(1 / 0.01, abs=2)
    assert "cannot take up" in results.loops["it"][-1].loop.reason


def test_a_mode_that_rings_as_long_as_its_pole_says_disputes_nothing():
    ringing = RIGID | {"modes": [{"frequency": "0.1 Hz", "damping": 1e-5, "coupling": [0, 0, 1]}]}
    start = {"attitude": {"yaw": "0.5 deg"}}
    results = run(ringing, PD | {"bandwidth": "0.1 rad/s"}, BOTH[:1], duration=1500, initial=start)
    assert results.loops["it"][0].loop.figures["decay_rate"] < 1e-3
    assert results.passed


@pytest.mark.parametrize(("decay", "is_disputed"), [(0.1, False), (0, True)])
def test_a_drift_does_not_make_a_dying_oscillation_a_cycle(decay, is_disputed):
    results = run(oscillator("0"), LQR, BOTH, **NEARBY)
    times = np.linspace(0, 100, 2000)
    errors = (1e-4 * times + 1e-3 * np.exp(-decay * times) * np.sin(3 * times))[:, None]
    history = History(times, errors, errors, 0 * errors, 0.02, False, np.inf)
    said = disagreement(results.plant, results.loops["it"][0].loop, history, slice(0, 2000), True)
    assert ("keeps cycling" in said) is is_disputed


@pytest.mark.parametrize("failed", [[1, 3], [2, 4]])
def test_a_trace_of_momentum_does_not_change_the_margin_on_two_wheels(failed):
    def margin(trace):
        stored = {"wheel_momentum": [trace, 2 * trace, -trace, 3 * trace]}
        law, scenario = PD | {"guidance": "none"}, {"failed_wheels": failed, "initial": stored}
        return run(RIGID, law, MARGINS, duration=2, **scenario).requirements[0].worst

    assert [margin(1e-30), margin(1e-60), margin(1e-90)] == pytest.approx([margin(0)] * 3)
