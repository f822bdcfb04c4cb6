"""Metrics see what happens between the samples, and no requirement passes by a clamp."""

import tracemalloc

import numpy as np
import pytest

import ctrldesign
from ctrldesign import SpecError
from tests.support.vehicles import RIGID, run

PD = {"method": "pd", "sample_time": 1, "bandwidth": "0.05 rad/s"}
CART = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1]}
LQR = {
    "method": "lqr",
    "sample_time": 1,
    "weights": {"state": {"x1": 10, "x2": 1}, "input": {"u1": 1}},
}


@pytest.mark.parametrize("hertz", [1, 8, 36, 100])
def test_a_ripple_that_every_sample_sees_at_the_same_phase_has_its_true_size(hertz):
    rpe = {"metric": "rpe", "max": "1 deg", "window": 1, "during": [5, 10]}
    idle, w = PD | {"bandwidth": "1e-6 rad/s"}, 2 * np.pi * hertz
    results = run(RIGID, idle, [rpe], duration=10, disturbance=[0, 0, f"0.5 * cos({w} * t)"])
    assert results.requirements[0].worst == pytest.approx(0.5 / 1100 / w**2, rel=0.02)
    assert results.runs[0].metrics["peak_rate"] == pytest.approx(0.5 / 1100 / w, rel=0.02)


def test_a_ripple_under_a_sampled_law_fails_an_arcsecond():
    rpe = {"metric": "rpe", "max": "1 arcsec", "window": 1, "during": [80, 100]}
    (verdict,) = run(
        RIGID, PD, [rpe], duration=100, disturbance=[0, 0, "0.5 * sin(2 * pi * t)"]
    ).requirements
    assert not verdict.passed
    assert np.degrees(verdict.worst) * 3600 == pytest.approx(2.8, rel=0.05)


def test_a_ripple_too_fast_to_resolve_passes_nothing():
    results = run(
        RIGID,
        PD,
        [{"metric": "peak_error", "max": "1 deg"}],
        duration=2,
        disturbance=[0, 0, "sin(1e6 * t)"],
    )
    assert not results.passed
    assert "too fast" in results.runs[0].notes[0]


def test_a_mode_that_rings_once_a_sample_shows_its_peak_and_breaks_its_limit():
    w = 2 * np.pi
    plant = {
        "kind": "linear",
        "A": [[0, w, 0], [-w, 0, 0], [0, 0, -1]],
        "B": [0, 0, 1],
        "E": [0, 1, 0],
        "limits": {"x1": [-0.5, 0.5]},
    }
    law = {"method": "lqr", "sample_time": 1, "weights": {"state": {"x1": 0, "x2": 0, "x3": 1}}}
    flown = run(plant, law, duration=5, initial={"state": {"x2": 1}}).runs[0]
    assert abs(flown["x1"]).max() < 1e-9
    assert flown.metrics["peak_x1"] == pytest.approx(1, rel=0.015)
    assert flown.metrics["limit_violations"] == 5


def test_a_window_may_be_any_part_of_a_sample():
    windows = np.array([1, 1.01, 0.1])
    limits = [{"metric": "rpe", "window": each, "max": "1 deg"} for each in windows]
    results = run(RIGID, PD, limits, duration=60, initial={"attitude": {"yaw": "5 deg"}})
    halfway = results.runs[0].metrics["peak_rate"] * windows / 2
    assert [verdict.worst for verdict in results.requirements] == pytest.approx(halfway, rel=0.01)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_fine_steps():
    def peak(rate):
        tracemalloc.start()
        run(
            CART,
            LQR,
            [{"metric": "rpe", "window": 1, "max": 1}],
            duration=200,
            disturbance=[f"sin({rate} * t)"],
        )
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(1)
    assert peak(80)[0] < 1.2 * peak(10)[0]


def test_effort_counts_from_each_runs_own_trim():
    plant = {
        "kind": "equations",
        "states": ["x"],
        "inputs": ["u"],
        "parameters": {"k": 1},
        "derivatives": {"x": "u - k * x"},
    }
    scenarios = {
        f"at {x}": {"duration": 10, "initial": {"state": {"x": x}}, "target": {"state": {"x": x}}}
        for x in (1, 3)
    }
    runs = (
        ctrldesign.Problem(plant, {"it": {"method": "lqr", "sample_time": 0.1}}, scenarios)
        .run()
        .runs
    )
    assert [each.metrics["control_effort"] for each in runs] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize(
    "law", [{"method": "lqr"}, {"method": "nmpc", "guidance": "none"}], ids=str
)
@pytest.mark.parametrize("most", [0.015, 1])
def test_a_wheel_that_fills_fails_and_says_when_and_what_it_needed(law, most):
    plant = {
        "kind": "spacecraft",
        "inertia": [0.02, 0.04, 0.04],
        "wheels": {"layout": "orthogonal", "max_torque": 4e-3, "max_momentum": 0.015},
    }
    limit = {"metric": "peak_wheel_momentum", "max": most}
    results = run(plant, law | {"sample_time": 1}, [limit], duration=160, disturbance=[0, 1e-4, 0])
    full = results.runs[0].full_wheel
    assert not results.passed
    assert (full.number, full.time, full.needed) == pytest.approx((2, 150, 0.016), rel=0.015)
    assert "wheel 2 filled at 15" in " ".join(results.warnings)


def test_a_slew_that_only_rides_the_momentum_limit_passes():
    plant = {
        "kind": "spacecraft",
        "inertia": [4, 6, 5],
        "wheels": {"layout": "orthogonal", "max_torque": 0.2, "max_momentum": 0.3},
    }
    law = {"method": "nmpc", "sample_time": 0.5, "guidance": "none"}
    results = run(
        plant,
        law,
        [{"metric": "peak_wheel_momentum", "max": 0.3}],
        duration=40,
        initial={"attitude": {"yaw": "90 deg"}},
    )
    assert results.passed
    assert results.requirements[0].worst == pytest.approx(0.3, rel=1e-5)


def test_a_limit_on_a_clipped_command_is_marked_beside_the_time_saturated():
    limits = [{"metric": "peak_u1", "max": each} for each in (1, 0.9)]
    results = run(
        CART | {"limits": {"u1": [-1, 1]}}, LQR, limits, duration=20, initial={"state": {"x1": 9}}
    )
    clipped, real = results.requirements
    saturated = (abs(results.runs[0]["u1"][:-1]) == 1).sum()
    assert (clipped.passed, clipped.by_construction, real.by_construction) == (True, True, False)
    assert clipped.terms == f"held by construction; saturated for {saturated} s"


def test_six_decibels_are_a_factor_of_two():
    (verdict,) = run(
        CART, LQR, [{"metric": "peak_sensitivity", "max": "6 dB"}], duration=5
    ).requirements
    assert (verdict.max, verdict.worst, verdict.passed) == (
        pytest.approx(1.995, abs=1e-3),
        pytest.approx(3.16, abs=0.01),
        False,
    )


def test_an_overshoot_in_per_cent_is_a_share_of_the_step():
    law = LQR | {"sample_time": 0.01, "weights": {"state": {"x1": 1, "x2": 0}, "input": {"u1": 1}}}
    (verdict,) = run(
        CART,
        law,
        [{"metric": "overshoot", "max": "4 %"}],
        duration=10,
        target={"state": {"x1": 0.1}},
    ).requirements
    assert (verdict.worst, verdict.passed) == (pytest.approx(np.exp(-np.pi), rel=0.01), False)


@pytest.mark.parametrize(
    ("metric", "limit"),
    [
        ("gain_margin", "200 %"),
        ("disk_margin", "3 dB"),
        ("final_error", "-40 dB"),
        ("peak_u1", "80 %"),
        ("gamma", "1 Np"),
    ],
)
def test_an_ambiguous_unit_is_refused(metric, limit):
    with pytest.raises(SpecError, match=r"requirements\[1\]\.max"):
        run(CART, LQR, [{"metric": metric, "max": limit}], duration=5)
