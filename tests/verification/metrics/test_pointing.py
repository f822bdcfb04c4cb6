from functools import partial

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ctrldesign
from ctrldesign.verification.metrics.pointing import Index, Tally
from tests.support.vehicles import RIGID, run

TIMES = np.arange(0, 100.001, 0.01)


def series(name, error, window=0.0, separation=0.0):
    last = 100 - (window + separation) * (name != "rpe")
    instants = TIMES[last >= TIMES]
    index = Index(name, (0,), (0, 100), window, separation, 1.0, 1.0)
    return index.series(TIMES, error[:, None], instants)


def summary(index, errors, piece=777):
    tally = Tally(index)
    for first in range(0, len(TIMES) - 1, piece):
        tally.add(TIMES[first : first + piece + 1], errors[first : first + piece + 1])
    return tally.summary()


def test_the_indices_of_a_ramp():
    ramp = 0.3 * TIMES
    assert series("ape", ramp).max() == pytest.approx(30)
    assert series("mpe", ramp, 4.005)[[0, 100]] == pytest.approx(0.3 * (2.0025 + np.array([0, 1])))
    assert series("rpe", ramp, 4)[400:-400] == pytest.approx(0.3 * 4 / 2)
    assert series("pde", ramp, 4, 25) == pytest.approx(0.3 * 25)


def test_the_indices_of_a_sinusoid():
    wave, passed = 2 * np.sin(0.8 * TIMES), np.sinc(0.8 * 3 / 2 / np.pi)
    assert series("mpe", wave, 3).max() == pytest.approx(2 * passed, rel=1e-4)
    assert series("pde", wave, 3, 2).max() == pytest.approx(2 * passed * 2 * np.sin(0.8), rel=1e-4)
    assert series("rpe", wave + 5, 2 * np.pi / 0.8).max() == pytest.approx(2, rel=1e-4)
    at_a_windows_end = 2 * abs(np.exp(0.8j * 0.25) - np.sinc(0.8 * 0.25 / np.pi))
    assert series("rpe", wave, 0.5).max() == pytest.approx(at_a_windows_end, rel=1e-4)


def test_the_share_of_time_that_a_sinusoid_complies():
    index = Index("ape", (0,), (0, 100), 0, 0, 0.68, 1.0)
    found = summary(index, np.sin(2 * np.pi * 0.37 * TIMES)[:, None])
    assert found.quantile == pytest.approx(np.sin(0.68 * np.pi / 2), rel=1e-3)


@pytest.mark.parametrize("window", [0.003, 0.5, 0.505, 30])
def test_the_rpe_of_a_ramp_is_half_its_rise_in_any_window(window):
    index = Index("rpe", (0,), (0.004, 99.997), window, 0, 1.0, 1.0)
    assert summary(index, 0.3 * TIMES[:, None]).peak == pytest.approx(0.15 * window, rel=1e-5)


def test_one_window_serves_all_axes():
    """On a circle, a window that ends at the instant lies a chord away from it."""
    circle, half = np.column_stack([np.cos(TIMES), np.sin(TIMES)]), 1.0
    index = Index("rpe", (0, 1), (0, 100), 2 * half, 0, 1.0, 1.0)
    chord = abs(np.exp(1j * half) - np.sin(half) / half)
    assert summary(index, circle).peak == pytest.approx(chord, rel=1e-4)


@pytest.mark.parametrize("name", ["ape", "mpe", "rpe", "pde"])
def test_an_index_does_not_depend_on_how_the_run_is_cut_into_pieces(name):
    errors = np.random.default_rng(0).normal(size=(len(TIMES), 2)).cumsum(axis=0)
    index = Index(name, (0, 1), (7.3, 91), 4.0 * (name != "ape"), 9.0 * (name == "pde"), 0.9, 1.0)
    whole, cut = summary(index, errors, len(TIMES)), summary(index, errors, 333)
    assert (cut.peak, cut.quantile) == pytest.approx((whole.peak, whole.quantile), rel=1e-3)
    assert cut.counts.sum() == pytest.approx(whole.counts.sum(), rel=2e-3)


def test_the_three_readings_are_those_of_the_whole_histories():
    dispersion = {"runs": 10, "attitude": "3 deg", "keep_histories": True}
    common = {
        "metric": "ape",
        "max": "1 deg",
        "probability": "80 %",
        "axes": ["x", "z"],
        "during": [10, 80],
    }
    requirements = [common | {"reading": reading} for reading in ("ensemble", "temporal", "mixed")]
    results = run(
        RIGID, {"method": "pd", "sample_time": 1}, requirements, duration=90, dispersion=dispersion
    )
    instants = np.arange(10, 80.01, 0.25)
    paths = [CubicSpline(each.times, each["axis_error"][:, [0, 2]]) for each in results.runs]
    errors = np.array([np.linalg.norm(path(instants), axis=1) for path in paths])
    ensemble, temporal, mixed = (verdict.worst for verdict in results.requirements)
    near = partial(pytest.approx, rel=5e-4)
    assert ensemble == near(np.quantile(errors.max(axis=1), 0.8, method="inverted_cdf"))
    assert temporal == near(np.quantile(errors, 0.8, axis=1, method="inverted_cdf").max())
    assert 0.9999 <= mixed / np.quantile(errors, 0.8, method="inverted_cdf") < 1.005
    assert [verdict.passed for verdict in results.requirements] == [
        w <= np.radians(1) for w in (ensemble, temporal, mixed)
    ]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"metric": "rpe"}, "window"),
        ({"metric": "pde", "window": 1}, "separation"),
        ({"metric": "pde", "window": 3, "separation": 2.9}, "separation"),
        ({"metric": "mpe", "window": 20}, "during"),
        ({"metric": "ape", "axes": ["w"]}, "axes"),
        ({"metric": "final_error", "reading": "mixed"}, "reading"),
    ],
)
def test_a_pointing_requirement_that_cannot_be_judged_is_refused(keys, key):
    with pytest.raises(ctrldesign.SpecError, match=rf"requirements\[1\]\.{key}"):
        run(RIGID, {"method": "pd", "sample_time": 1}, [{"max": "1 deg", **keys}], duration=10)


def test_the_windows_of_a_drift_error_may_touch_but_not_overlap():
    keys = {"metric": "pde", "max": "1 deg", "window": "0.07 min"}
    assert ctrldesign.Requirement(**keys, separation="4.2 s").separation == 4.2
    with pytest.raises(ctrldesign.SpecError, match=r"separation: .* 4\.2 s would overlap"):
        ctrldesign.Requirement(**keys, separation="4.1 s")


def test_windows_that_overlap_in_this_orbit_are_refused():
    """An orbit at 500 km takes 5677 s."""
    plant = RIGID | {"orbit": {"altitude": "500 km"}}
    drift = ctrldesign.Requirement(metric="pde", max="1 deg", window=57, separation="0.01 orbits")
    with pytest.raises(ctrldesign.SpecError, match=r"requirements\[1\]\.separation: .*overlap"):
        run(plant, {"method": "pd", "sample_time": 1}, [drift], duration=200)
