import control
import numpy as np
import pytest
from scipy.linalg import block_diag

from ctrldesign import SpecError
from ctrldesign.synthesis.reduction import reduced

METHODS = ["balanced", "modal"]


def structure(frequencies, gains, damping=0.01):
    a = block_diag(*([[0, 1], [-(w**2), -2 * damping * w]] for w in frequencies))
    return a, np.kron(gains, [0.0, 1.0])[:, None], np.kron(gains, [1.0, 0.0])[None]


def error(a, b, c, small):
    points = 1j * np.concatenate(
        [np.geomspace(0.01, 100, 400), abs(np.linalg.eigvals(a).imag) + 1e-2]
    )
    gap = control.ss(a, b, c, 0)(points, squeeze=False)
    gap -= control.ss(small.a, small.b, small.c, 0)(points, squeeze=False)
    return np.linalg.norm(gap, 2, axis=(0, 1)).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_the_error_stays_within_its_bound_and_the_maps_give_the_model(method, seed):
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(12, 12)), random.normal(size=(12, 2)), random.normal(size=(3, 12))
    a -= 2.5 * np.eye(12)
    small = reduced(a, b, c, 7, method)
    assert 0 < error(a, b, c, small) <= small.error_bound
    assert small.projection @ small.lift == pytest.approx(np.eye(len(small.a)), abs=1e-8)
    assert small.projection @ a @ small.lift == pytest.approx(small.a, abs=1e-8)


def test_the_balanced_bound_is_twice_the_hankel_values_that_slicot_finds():
    a, b, c = structure([1, 2, 5, 9], [1, 0.7, 0.5, 0.3], damping=0.1)
    values = control.hankel_singular_values(control.ss(a, b, c, 0)).real
    assert reduced(a, b, c, 4).error_bound == pytest.approx(2 * values[4:].sum())


def test_modal_reduction_keeps_the_highest_peak_whole_and_bounds_by_the_others():
    small = reduced(*structure([1, 3, 10], [0.01, 1, 0.1]), 3, "modal")
    assert abs(np.linalg.eigvals(small.a)) == pytest.approx([3, 3])
    assert small.error_bound == pytest.approx((0.01**2 + 0.1**2 / 100) / 0.02, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_faint_rigid_body_is_kept_in_rotated_coordinates(method):
    a, b, c = structure([0, 1, 3, 10], [1e-3, 1, 1, 1])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=a.shape))[0]
    small = reduced(turn @ a @ turn.T, turn @ b, c @ turn.T, 4, method)
    assert np.sort(abs(np.linalg.eigvals(small.a))) == pytest.approx([0, 0, 1, 1], abs=1e-3)
    assert error(a, b, c, small) <= small.error_bound


def test_an_order_that_would_drop_an_undamped_mode_is_refused():
    with pytest.raises(SpecError, match="6 unstable or undamped"):
        reduced(*structure([1, 2, 3], [1, 1, 1], damping=0), 4)
