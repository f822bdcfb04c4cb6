import numpy as np
import pytest
from scipy.optimize import lsq_linear

from ctrldesign.solvers.least_squares import bounded_step

NO_LIMITS = np.zeros((0, 8)), np.zeros(0)
BOX = -np.ones(8), np.ones(8)


def test_it_agrees_with_scipy_where_bounds_bind():
    random = np.random.default_rng(1)
    jacobian, residual = random.normal(size=(20, 8)), 8 * random.normal(size=20)
    expected = lsq_linear(jacobian, -residual, BOX, "bvls")
    assert expected.active_mask.any()
    assert bounded_step(jacobian, residual, BOX, *NO_LIMITS) == pytest.approx(expected.x, abs=1e-6)


def test_a_condition_number_that_the_normal_equations_would_lose_is_solved():
    random = np.random.default_rng(2)
    turn, wanted = np.linalg.qr(random.normal(size=(8, 8)))[0], random.uniform(-0.5, 0.5, 8)
    jacobian = np.logspace(0, 10, 8)[:, None] * turn
    step = bounded_step(jacobian, -jacobian @ wanted, BOX, *NO_LIMITS)
    assert step == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(("least_sum", "each"), [(4, 0.5), (9, 1.0)])
def test_a_limit_is_kept_if_the_bounds_allow_and_else_gives_way(least_sum, each):
    step = bounded_step(np.eye(8), np.zeros(8), BOX, np.ones((1, 8)), np.array([-least_sum]))
    assert step == pytest.approx(np.full(8, each), abs=1e-6)
