import numpy as np
import pytest

import ctrldesign
from ctrldesign.verification.pointing import Index
from tests.support.vehicles import RIGID, run

TIMES = np.arange(0, 100.001, 0.01)


def series(name, error, window=0.0, separation=0.0):
    return Index(name, (0,), (0, 100), window, separation, 1.0, 1.0).series(TIMES, error[:, None])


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
    summary = index.summary(TIMES, np.sin(2 * np.pi * 0.37 * TIMES)[:, None])
    assert summary.quantile == pytest.approx(np.sin(0.68 * np.pi / 2), rel=1e-3)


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
    errors = np.array(
        [np.linalg.norm(each["axis_error"][10:81, [0, 2]], axis=1) for each in results.runs]
    )
    ensemble, temporal, mixed = (verdict.worst for verdict in results.requirements)
    assert ensemble == np.quantile(errors.max(axis=1), 0.8, method="inverted_cdf")
    assert temporal == np.quantile(errors, 0.8, axis=1, method="inverted_cdf").max()
    assert 1 <= mixed / np.quantile(errors, 0.8, method="inverted_cdf") < 1.005
    assert [verdict.passed for verdict in results.requirements] == [
        w <= np.radians(1) for w in (ensemble, temporal, mixed)
    ]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"metric": "rpe"}, "window"),
        ({"metric": "pde", "window": 1}, "separation"),
        ({"metric": "mpe", "window": 20}, "during"),
        ({"metric": "ape", "axes": ["w"]}, "axes"),
        ({"metric": "final_error", "reading": "mixed"}, "reading"),
    ],
)
def test_a_pointing_requirement_that_cannot_be_judged_is_refused(keys, key):
    with pytest.raises(ctrldesign.SpecError, match=rf"requirements\[1\]\.{key}"):
        run(RIGID, {"method": "pd", "sample_time": 1}, [{"max": "1 deg", **keys}], duration=10)
