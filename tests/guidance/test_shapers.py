import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import ctrldesign
from ctrldesign import input_shaper

HZ = 2 * np.pi


def residual(shaper, frequency, damping):
    times, damped = shaper.times, frequency * np.sqrt(1 - damping**2)
    decay = shaper.amplitudes * np.exp(-damping * frequency * (times[-1] - times))
    return np.hypot(decay @ np.cos(damped * times), decay @ np.sin(damped * times))


def exists(frequencies, dampings, duration):
    """By linear programming, with another solver and on another grid."""
    poles = frequencies * (-dampings + 1j * np.sqrt(1 - dampings**2))
    rows = np.exp(np.outer(poles - poles.real.max(), np.linspace(0, duration, 3000)))
    rows = np.linalg.qr(np.vstack([rows.real, rows.imag]).T)[0].T * 50
    equations = np.vstack([rows, np.ones(3000)])
    return linprog(np.zeros(3000), A_eq=equations, b_eq=np.eye(len(equations))[-1]).status == 0


@pytest.mark.parametrize(
    ("keys", "amplitudes"),
    [
        ({"kind": "zv"}, [0.578286, 0.421714]),
        ({}, [0.578286, 0.421714]),
        ({"kind": "zvd"}, [0.334415, 0.487743, 0.177843]),
        ({"robust": True}, [0.334415, 0.487743, 0.177843]),
    ],
)
def test_one_mode_gives_the_textbook_shapers(keys, amplitudes):
    shaper = input_shaper([HZ], [0.1], **keys)
    assert shaper.amplitudes == pytest.approx(amplitudes, abs=2e-6)
    assert np.diff(shaper.times) == pytest.approx(0.502519, abs=2e-6)


@pytest.mark.parametrize(("kind", "edge"), [("zv", 1.032), ("zvd", 1.144), ("ei", 1.2)])
def test_the_five_per_cent_bands_are_the_published_ones(kind, edge):
    shaper = input_shaper(1.0, 0.0, kind=kind)
    found = brentq(lambda w: residual(shaper, w, 0.0) - 0.050001, 1.001, 1.4)
    assert found == pytest.approx(edge, abs=1e-3)


def test_a_damped_ei_shaper_peaks_at_five_per_cent_on_its_mode():
    shaper = input_shaper(3.0, 0.15, kind="ei")
    around = [residual(shaper, w, 0.15) for w in (2.9, 3.0, 3.1)]
    assert max(around) == around[1] == pytest.approx(0.05)


def random_modes(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 5)
    return np.exp(random.uniform(0, 3, count)), random.choice([0, 0.01, 0.1, 0.4], count)


@pytest.mark.parametrize(
    ("frequencies", "dampings"),
    [
        ([1, 1.001], [0, 0]),
        ([1, 1.02, 1.05], [0.01, 0, 0.02]),
        ([1, 3, 5], [0, 0, 0]),
        ([2, 7], [0.7, 0.9]),
        ([1, 30], [0, 0.8]),
        ([5], [0.98]),
        ([1e-3, 4e-3], [0.05, 0.05]),
        ([0.885, 6.852, 16.658, 5.534, 1.112], [0] * 5),
        *map(random_modes, range(8)),
    ],
)
def test_the_shaper_cancels_every_mode_and_none_shorter_does(frequencies, dampings):
    frequencies, dampings = np.array(frequencies, dtype=float), np.array(dampings, dtype=float)
    shaper = input_shaper(frequencies, dampings)
    assert shaper.times[0] == 0
    assert (np.diff(shaper.times) > 0).all()
    assert shaper.amplitudes.min() > 0
    assert shaper.amplitudes.sum() == pytest.approx(1, abs=1e-12)
    assert max(residual(shaper, *mode) for mode in zip(frequencies, dampings, strict=True)) < 1e-6
    assert exists(frequencies, dampings, 1.01 * shaper.times[-1])
    assert not exists(frequencies, dampings, 0.999 * shaper.times[-1])


def test_a_mode_given_twice_counts_once():
    assert input_shaper([2, 2], [0, 0]).times == pytest.approx([0, np.pi / 2])


@pytest.mark.parametrize(
    "arguments",
    [
        ([], []),
        ([0], [0]),
        ([-1], [0]),
        ([1], [1]),
        ([1], [-0.1]),
        ([1, 2], [0]),
        ([np.nan], [0]),
        (["1"], [0]),
        ([[1, 2], [3]], 0),
        (None, None),
        ([1e-3, 1e6], 0),
        ([1], [0], False, "zvdd"),
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ctrldesign.SpecError):
        input_shaper(*arguments)


def worst_residual(shaper, frequencies, dampings, factors):
    poles = np.outer(
        np.linspace(*factors, 4001), frequencies * (1j * np.sqrt(1 - dampings**2) - dampings)
    )
    return abs(
        np.exp(poles[..., None] * (shaper.times[-1] - shaper.times)) @ shaper.amplitudes
    ).max()


@pytest.mark.parametrize(("spread", "periods"), [(0.0315, 0.5), (0.199, 1.0), (0.36, 1.5)])
def test_over_the_published_ranges_it_is_as_long_as_the_zv_and_the_ei_shapers(spread, periods):
    """Singhose's 5 % insensitivities are 0.063 for ZV, 0.40 for EI and 0.72 for two humps."""
    shaper = ctrldesign.input_shaper([2 * np.pi], spread=spread, tolerance=0.05)
    assert shaper.duration == pytest.approx(periods, rel=0.01)
    assert (
        worst_residual(shaper, np.array([2 * np.pi]), np.zeros(1), (1 - spread, 1 + spread)) <= 0.05
    )


@pytest.mark.parametrize("seed", range(3))
def test_several_damped_modes_keep_to_the_tolerance_over_their_whole_ranges(seed):
    random = np.random.default_rng(seed)
    frequencies, dampings = 10 ** random.uniform(0, 1, 3), random.uniform(0, 0.05, 3)
    shaper = ctrldesign.input_shaper(frequencies, dampings, spread=[0.9, 1.05], tolerance=0.02)
    assert (shaper.amplitudes > 0).all()
    assert (shaper.times[0], shaper.amplitudes.sum()) == pytest.approx((0, 1))
    assert 0.0195 < worst_residual(shaper, frequencies, dampings, (0.9, 1.05)) <= 0.02


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"spread": 1}, "spread"),
        ({"spread": 0.1, "kind": "zv"}, "spread"),
        ({"tolerance": 0.1}, "tolerance"),
    ],
)
def test_a_range_that_means_nothing_is_refused(settings, key):
    with pytest.raises(ctrldesign.SpecError, match=f"^{key}: "):
        ctrldesign.input_shaper([1.0], **settings)
