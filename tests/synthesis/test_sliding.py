import numpy as np
import pytest
from scipy.linalg import null_space, solve_continuous_are, solve_continuous_lyapunov

from ctrldesign import DesignError, SpecError, sliding_surface

INTEGRATORS = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])


def random_plant(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 8)
    root = rng.normal(size=(n, n))
    return (
        rng.normal(size=(n, n)),
        rng.normal(size=(n, rng.integers(1, n))),
        root @ root.T + np.eye(n),
    )


@pytest.mark.parametrize(("q1", "q2"), [(1, 1), (9, 4), (1e6, 1e-8)])
def test_a_double_integrator_slides_at_the_root_of_the_weights_ratio(q1, q2):
    surface = sliding_surface(*INTEGRATORS, np.diag([q1, q2]))
    assert surface == pytest.approx(np.array([[np.sqrt(q1 / q2), 1]]))


@pytest.mark.parametrize("seed", range(25))
def test_the_surface_is_the_limit_of_cheap_control(seed):
    a, b, q = random_plant(seed)
    gain = b.T @ solve_continuous_are(a, b, q, 1e-12 * np.eye(b.shape[1]))
    limit = np.linalg.solve(gain @ b, gain)
    assert np.linalg.norm(sliding_surface(a, b, q) - limit) < 1e-3 * np.linalg.norm(limit)


@pytest.mark.parametrize("seed", range(10))
def test_no_nearby_surface_costs_less(seed):
    a, b, q = random_plant(seed)

    def cost(surface):
        onto = np.eye(len(a)) - b @ np.linalg.solve(surface @ b, surface)
        basis = null_space(surface)
        motion, start = basis.T @ onto @ a @ basis, basis.T @ onto
        assert np.linalg.eigvals(motion).real.max() < 0
        return np.trace(start.T @ solve_continuous_lyapunov(motion.T, -basis.T @ q @ basis) @ start)

    best = sliding_surface(a, b, q)
    nudges = 1e-3 * np.random.default_rng(seed).normal(size=(10, *best.shape))
    assert min(cost(best + nudge) for nudge in nudges) > cost(best)


def test_the_surface_does_not_depend_on_the_states_units():
    a, b, q = random_plant(3)
    units = np.logspace(-5, 5, len(a))
    found = sliding_surface(
        a * units / units[:, None], b / units[:, None], q * np.outer(units, units)
    )
    assert found / units == pytest.approx(sliding_surface(a, b, q))


def test_with_an_input_for_every_state_the_surface_is_the_origin():
    b = np.array([[1.0, 2], [0, 1]])
    assert sliding_surface(np.ones((2, 2)), b, np.eye(2)) == pytest.approx(np.linalg.inv(b))


def test_two_inputs_that_do_the_same_give_the_surface_of_one():
    surface = sliding_surface(INTEGRATORS[0], [[0, 0], [1, 2]], np.diag([4, 1]))
    assert surface[:, 0] == pytest.approx(2 * surface[:, 1])


@pytest.mark.parametrize(
    ("b", "q", "words"),
    [
        ([0, 1], np.diag([1, 0]), "infinitely fast"),
        ([0, 1], [[1, 2], [0, 1]], "symmetric"),
        ([0, 1], np.diag([-1, 1]), "negative"),
        ([0, 0], np.eye(2), "no input acts"),
        ([0, 1, 0], np.eye(2), "shape"),
        ([0, np.nan], np.eye(2), "finite"),
        ([0, 1j], np.eye(2), "real"),
    ],
)
def test_bad_matrices_are_refused(b, q, words):
    with pytest.raises(SpecError, match=words):
        sliding_surface(INTEGRATORS[0], b, q)


def test_an_unstable_mode_that_no_input_reaches_is_named():
    with pytest.raises(DesignError, match="mode at 2"):
        sliding_surface(np.diag([2, -1]), [0, 1], np.eye(2))


def test_a_position_without_a_weight_has_no_best_surface():
    with pytest.raises(DesignError, match="Weight every position"):
        sliding_surface(*INTEGRATORS, np.diag([0, 1]))
