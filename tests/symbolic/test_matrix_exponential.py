"""Two lags in series behind a fast actuator, whose rates may differ by as little as one rounding."""

import numpy as np
import pytest

from ctrldesign.symbolic.matrix_exponential import expm
from tests.support.vehicles import run


def lags(second):
    return np.array([[-0.3, 1, 0], [0, -second, 1], [0, 0, -200]])


@pytest.mark.parametrize("gap", [0, 6e-17, 1e-14, 1e-11, 1e-7, 1e-3, 1])
@pytest.mark.parametrize("is_lower", [False, True])
def test_the_second_lag_reaches_the_first_as_the_closed_form_says(gap, is_lower):
    matrix = lags(0.3 + gap)
    found = expm(matrix.T).T if is_lower else expm(matrix)
    share = -np.expm1(-gap) / gap if gap else 1
    assert found[0, 1] == pytest.approx(np.exp(-0.3) * share, rel=1e-12)


def test_a_rounding_in_a_lag_changes_no_figure_of_the_loop():
    def figures(second):
        plant = {"kind": "linear", "A": lags(second), "B": [0, 0, 200]}
        law = {"method": "lqr", "sample_time": 0.5}
        (case, *_), *_ = run(plant, law, duration=5, initial={"state": {"x2": 1}}).loops.values()
        return case.loop.figures

    assert figures(0.3)["gain_margin"] > 6
    assert figures(0.1 * 3) == pytest.approx(figures(0.3), rel=1e-6)
