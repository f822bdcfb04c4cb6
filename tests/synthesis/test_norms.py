import math

import control
import numpy as np
import pytest
from scipy.linalg import block_diag

from ctrldesign.synthesis.norms import hinf_norm, peak_gain


def oscillator(frequency, damping):
    a = np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])
    return a, np.array([[0.0], [frequency**2]]), np.array([[1.0, 0]])


@pytest.mark.parametrize("frequency", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("damping", [1e-8, 1e-3, 0.5])
def test_a_resonance_has_its_closed_form_peak(frequency, damping):
    gain, where = peak_gain(*oscillator(frequency, damping))
    assert gain == pytest.approx(1 / (2 * damping * math.sqrt(1 - damping**2)), rel=1e-5)
    assert where == pytest.approx(frequency * math.sqrt(1 - 2 * damping**2), rel=1e-2)


def test_the_narrowest_of_many_peaks_is_found_in_mixed_units():
    dampings = np.where(np.arange(20) == 7, 1e-6, 1e-2)
    parts = map(oscillator, np.geomspace(0.1, 100, 20), dampings)
    a, b, c = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
    units = 10 ** np.random.default_rng(0).uniform(-5, 5, 40)
    norm = hinf_norm(a * units / units[:, None], b / units[:, None], c * units)
    assert norm == pytest.approx(5e5, rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_norm_agrees_with_slicot_on_random_systems(seed):
    np.random.seed(seed)
    system = control.rss(2 + seed % 7, 1 + seed % 3, 1 + seed % 2)
    system = control.ss(system.A - 0.01 * np.eye(system.nstates), system.B, system.C, system.D)
    assert hinf_norm(*control.ssdata(system)) == pytest.approx(
        control.linfnorm(system)[0], rel=1e-5
    )


def test_a_high_pass_filter_peaks_at_infinite_frequency():
    assert peak_gain(-np.eye(1), np.eye(1), -np.eye(1), np.eye(1)) == (1, math.inf)


@pytest.mark.parametrize("damping", [0.0, -0.1])
def test_a_system_that_does_not_decay_has_no_finite_norm(damping):
    assert hinf_norm(*oscillator(2.0, damping)) == math.inf
