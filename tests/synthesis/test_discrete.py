"""The LQ gain of a mode that the input hardly moves."""

import numpy as np
import pytest
from scipy.linalg import expm

from ctrldesign.synthesis.discrete import regulator, riccati_error

ONE = np.eye(1)


@pytest.mark.parametrize("effect", [1e-3, 1e-7, 1e-9, 1e-11])
def test_a_weakly_driven_integrator_has_the_gain_of_the_closed_form(effect):
    """x+ = x + b u with unit weights: K = (sqrt(b^2 + 4) - b) / 2."""
    gain = regulator(ONE, effect * ONE, ONE, ONE)
    assert gain.item() == pytest.approx((np.sqrt(effect**2 + 4) - effect) / 2, rel=1e-4)
    assert riccati_error(ONE, effect * ONE, ONE, ONE, gain) < 1e-4


def test_an_integrator_behind_five_weak_lags_has_the_gain_of_the_return_difference_identity():
    """At z = 1 that identity gives K^2 (R + B' P B) = Q for the integrator, where B' P B is 1e-3."""
    joint = np.zeros((7, 7))
    joint[:6, :6] = np.diag([-5, -4, -3, -2, -1, 0]) + 0.1 * np.eye(6, k=-1)
    joint[0, 6] = 1
    a, b = np.hsplit(expm(0.01 * joint)[:6], [6])
    assert regulator(a, b, np.eye(6), ONE)[0, -1] == pytest.approx(1 / np.sqrt(1.001), abs=1e-4)


def test_a_gain_that_is_half_of_the_optimum_is_shown_to_be_no_solution():
    assert riccati_error(ONE, 1e-9 * ONE, ONE, ONE, ONE / 2) > 0.5


def test_an_integrator_that_no_input_moves_leaves_the_other_gain_and_has_no_solution():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    a, b = np.eye(2), turn @ [[1.0], [0]]
    gain = regulator(a, b, np.eye(2), ONE)
    assert (gain @ turn)[0] == pytest.approx([(np.sqrt(5) - 1) / 2, 0], abs=1e-6)
    assert riccati_error(a, b, np.eye(2), ONE, gain) is None
