"""Fast, weak modes of an uncertain plant, taken out of its model and bounded by one full block.

Sampling folds such a mode to any frequency as its own varies, which no small rational model follows.
Its peak gain does not depend on where it lands.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from ctrldesign.arrays import Array, Complex, Matrix
from ctrldesign.synthesis.mu.lft import Lft
from ctrldesign.synthesis.realisation import System
from ctrldesign.synthesis.reduction import uncoupled

_GAP = 1.25  # between the frequencies on the two sides of a cut
_LEAST_TURN = 0.3  # rad in a sample: a slower mode is cheap to keep
_SAFETY = 1.1  # on the greatest gain at the plants that were tried


class Envelope(NamedTuple):
    """From input to measurement the modes are `left` Delta W(z) `right`, with Delta's norm at most 1."""

    left: Array
    right: Array

    def weight(self, before: int) -> System:
        """W(z) = (4/3) (z - 1) / (z + 1/3), after so many channels that pass unchanged.

        A hold excites no mode that folds to zero frequency. At Nyquist's, a pair's two poles add.
        """
        count = len(self.right)
        own = np.eye(count, before + count, before)
        passed = np.diag(np.append(np.ones(before), np.full(count, 4 / 3)))
        return System(-np.eye(count) / 3, own, -16 / 9 * own.T, passed)


def cuts(a: Array, sample_time: float) -> list[int]:
    """The numbers of fastest poles that could be taken out together, the most first."""
    turns = np.sort(abs(np.linalg.eigvals(a).imag))[::-1] * sample_time
    apart = (turns > _GAP * np.append(turns[1:], np.inf)) & (turns > _LEAST_TURN)
    return (np.flatnonzero(apart)[::-1] + 1).tolist()


def fastest(poles: Array | Complex, count: int) -> list[int]:
    return np.argsort(-abs(poles.imag))[:count].tolist()


def residualised(lft: Lft, count: int) -> tuple[Lft, Array]:
    """[A B] with that many fastest poles at their static values, and the lift from its state."""
    (a, b, c, d), n = lft.system, len(lft.system.d)
    if not count:
        return lft, np.eye(n)
    poles = np.linalg.eigvals(d[:, :n])
    edge = abs(poles[fastest(poles, count)].imag).min() / _GAP**0.5
    down, up = uncoupled(*schur(d[:, :n], sort=lambda _, imaginary: abs(imaginary) < edge))
    slow, inputs = n - count, np.eye(len(d.T))[:, n:]
    padded = np.eye(len(d.T), n) @ up
    columns = np.hstack([padded[:, :slow], inputs, padded[:, slow:]])
    turned = System(a, b @ columns, down @ c, down @ d @ columns)
    return lft._replace(system=turned).solved(count), up[:, :slow]


class Modal(NamedTuple):
    """A plant in its modes' coordinates."""

    poles: Matrix
    shapes: Matrix
    driven: Matrix

    @classmethod
    def of(cls, both: Array) -> Modal:
        """From [A B]."""
        poles, shapes = np.linalg.eig(both[:, : len(both)])
        return cls(poles, shapes, np.linalg.pinv(shapes) @ both[:, len(both) :])


def envelope(
    plants: Sequence[Modal], measured: Array, count: int, sample_time: float, input_scale: Array
) -> Envelope | None:
    """Over these plants. None if one of the modes does not decay.

    Beside its static part, a sampled mode with the pole s is (z - 1) c b / (s (z - exp(s T))).
    The sum of the peaks is bounded by the Cauchy-Schwarz inequality.
    """
    sights, reaches = [], []
    for poles, shapes, driven in plants:
        chosen = [each for each in fastest(poles, count) if poles[each].imag >= 0]
        poles, into = poles[chosen], driven[chosen] * input_scale
        if poles.real.max() >= 0:
            return None
        peaks = -1 / (abs(poles) * np.expm1(poles.real * sample_time))
        seen = measured @ shapes[:, chosen] * peaks
        balance = np.sqrt(np.linalg.norm(seen, axis=0) / (np.linalg.norm(into, axis=1) + 1e-300))
        sights.append(seen / (balance + 1e-300))
        reaches.append(into.T * balance)
    return Envelope(_SAFETY * _covering(sights), _covering(reaches).T / input_scale)


def _covering(factors: Sequence[Complex]) -> Array:
    """A real L with few columns, for which L L' is at least each F F*."""
    stacked = np.hstack([part for each in factors for part in (each.real, each.imag)])
    axes, sizes, _ = np.linalg.svd(stacked, full_matrices=False)
    kept = sizes >= 1e-4 * sizes[0]
    shape = axes[:, kept] * (sizes[kept] + 1e-300)
    return shape * max(np.linalg.norm(np.linalg.pinv(shape) @ each, 2) for each in factors)
