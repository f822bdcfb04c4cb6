"""mu against closed forms, published numbers and a dense search of the box."""

from itertools import product

import control
import numpy as np
import pytest

import ctrldesign
from benchmarks.column import BLOCKS
from tests.support.fuzzing import seeds
from tests.support.uncertain import column_loop, exact_margin, lightly_damped

s = control.tf("s")


def proves_its_lower_bound(system, found):
    point = np.exp(1j * found.frequency * system.dt) if system.dt else 1j * found.frequency
    matrix = np.atleast_2d(system.D if np.isinf(found.frequency) else system(point))
    assert np.linalg.norm(found.delta, 2) == pytest.approx(1 / found.lower)
    assert abs(np.linalg.eigvals(matrix @ found.delta) - 1).min() < 1e-6
    assert found.lower <= found.upper


@pytest.mark.parametrize(
    ("part", "blocks", "published"),
    [(slice(2, 4), BLOCKS[2:], 0.5), (slice(0, 2), BLOCKS[:2], 0.526), (slice(0, 4), BLOCKS, 5.78)],
)
def test_the_distillation_column_has_skogestad_and_postlethwaites_peaks(part, blocks, published):
    loop = column_loop()[part, part]
    found = ctrldesign.mu(loop, blocks)
    assert (found.lower, found.upper) == pytest.approx((published, published), rel=0.01)
    proves_its_lower_bound(loop, found)


def test_a_real_stiffness_gives_its_peak_at_rest_and_not_at_the_resonance():
    loop = control.ss(-1 / (s**2 + 0.02 * s + 1))
    found = ctrldesign.mu(loop, [("real", 1)])
    assert (found.lower, found.frequency, found.delta.item()) == pytest.approx((1, 0, -1), abs=1e-6)
    assert 1 <= found.upper < 1.03
    assert ctrldesign.mu(loop, [("complex", 1)]).upper == pytest.approx(50, rel=0.01)


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ([("real", 2)], 0),
        ([("complex", 2)], 6**0.5),
        ([("real", 1)] * 2, 6**0.5),
        ([("full", 2, 2)], 3),
    ],
)
def test_a_constant_matrix_has_its_closed_forms(blocks, expected):
    """Its eigenvalues are imaginary, and det(I - M Delta) = 1 + 6 d1 d2."""
    found = ctrldesign.mu(control.ss([], [], [], [[0, 2], [-3, 0]]), blocks)
    assert found.lower == pytest.approx(expected, abs=1e-6)
    assert expected <= found.upper * (1 + 1e-9) < 1.03 * expected + 0.01


def test_a_real_number_with_a_real_block_has_its_size():
    assert ctrldesign.mu(control.tf(-2.5, 1), [("real", 1)]).upper == pytest.approx(2.5, rel=0.03)


def test_one_full_block_that_is_not_square_gives_the_norm():
    np.random.seed(1)
    system = control.rss(5, 3, 2)
    found = ctrldesign.mu(system, [("full", 2, 3)])
    assert (found.lower, found.upper) == pytest.approx([control.linfnorm(system)[0]] * 2, rel=6e-3)
    proves_its_lower_bound(system, found)


@pytest.mark.parametrize(("pole", "frequency"), [(0.6, 0), (-0.6, np.pi / 0.1)])
def test_a_sampled_pole_leaves_the_circle_on_its_nearer_side(pole, frequency):
    found = ctrldesign.mu(control.ss(pole, 1, 1, 0, 0.1), [("real", 1)])
    assert (found.lower, found.frequency) == pytest.approx((2.5, frequency))


@pytest.mark.parametrize("seed", seeds(12, 90))
def test_with_light_damping_the_upper_bound_is_above_the_dense_search_and_within_five_percent(seed):
    system, repeats = lightly_damped(seed)
    found = ctrldesign.mu(system, [("real", each) for each in repeats])
    searched = 1 / exact_margin(system, repeats, 1.3 / found.lower)
    assert searched <= found.upper <= 1.05 * max(searched, found.lower)
    proves_its_lower_bound(system, found)
    values = np.split(np.diag(found.delta), np.cumsum(repeats)[:-1])
    assert np.array_equal(found.delta, np.diag(np.repeat([each[0] for each in values], repeats)))


@pytest.mark.parametrize("seed", range(6))
def test_the_scalings_alone_give_a_true_upper_bound_too(seed, monkeypatch):
    """They serve for mixed blocks, and for more real ones than zero exclusion takes."""
    monkeypatch.setattr("ctrldesign.synthesis.mu.polynomials.applies", lambda *_: False)
    system, repeats = lightly_damped(2 * seed)
    found = ctrldesign.mu(system, [("real", each) for each in repeats])
    searched = 1 / exact_margin(system, repeats, 1.3 / found.lower)
    assert searched <= found.upper <= 1.05 * max(searched, found.lower)


@pytest.mark.parametrize("seed", range(4))
def test_a_mixed_structure_has_no_smaller_perturbation_among_seeded_ones(seed):
    np.random.seed(seed)
    system, blocks = control.rss(4, 5, 4), [("real", 2), ("complex", 1), ("full", 1, 2)]
    found, random = ctrldesign.mu(system, blocks), np.random.default_rng(seed)
    proves_its_lower_bound(system, found)
    assert found.upper < 1.1 * found.lower
    for real, _ in product((-1, 0.3, 1), range(100)):
        delta, row = np.zeros((4, 5), complex), random.normal(size=4).view(complex)
        delta[:2, :2], delta[2, 2] = real * np.eye(2), np.exp(2j * np.pi * random.random())
        delta[3, 3:] = row / np.linalg.norm(row)
        delta /= found.upper
        closed = system.A + system.B @ np.linalg.solve(
            np.eye(4) - delta @ system.D, delta @ system.C
        )
        assert np.linalg.eigvals(closed).real.max() < 0


@pytest.mark.parametrize(
    ("system", "blocks", "message"),
    [
        (1 / (s + 1), [("real", 2)], "blocks: these make a Delta of 2 rows and 2 columns"),
        (1 / (s + 1), [("full", 1)], r"blocks\[1\]: expected"),
        (1 / (s + 1), [("real", 0)], r"blocks\[1\]: expected"),
        (1 / (s + 1), "real", "blocks: expected a list"),
        (1 / (s - 1), [("real", 1)], "M: the loop is not stable without any perturbation.* s = 1"),
        (control.ss(1, 1, 1, 0, 0.1), [("real", 1)], "not stable .* z = 1"),
        (np.eye(1), [("real", 1)], "M: expected a control.StateSpace"),
    ],
)
def test_bad_input_names_its_cause(system, blocks, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        ctrldesign.mu(system, blocks)
