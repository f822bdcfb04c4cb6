"""Fewer repeats of each real parameter, by balancing its channels in the closed loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.synthesis.mu.structure import Block, Structure, shifted
from ctrldesign.synthesis.norms import response
from ctrldesign.synthesis.realisation import System, balancing, square_root

_SPREAD = 16  # frequencies on a logarithmic scale, at each point
_RINGING = 30  # and at most so many at the poles


class UncertainLoop(NamedTuple):
    """A sampled system that real deviations are closed round, with its channels in their order.

    Any further inputs and outputs are those of one full block.
    """

    system: System
    owners: NDArray[np.int_]

    @property
    def present(self) -> NDArray[np.int_]:
        return np.unique(self.owners)

    @property
    def structure(self) -> Structure:
        repeats = np.bincount(self.owners)[self.present].tolist()
        columns, rows = (size - len(self.owners) for size in self.system.d.shape)
        full = [Block("full", rows, columns)] if rows else []
        return Structure([Block("real", each, each) for each in repeats] + full)

    def at(self, deviations: Array) -> System:
        """Without the full block."""
        (a, b, c, d), n = self.system, len(self.owners)
        return shifted(System(a, b[:, :n], c[:n], d[:n, :n]), deviations[self.owners], np.ones(n))

    def keeping(self, kept: NDArray[np.int_]) -> UncertainLoop:
        picked = np.eye(len(self.owners))[kept]
        return self.mixed(picked, picked.T, self.owners[kept])

    def mixed(
        self, down: Array, up: Array, owners: NDArray[np.int_], full: float = 1
    ) -> UncertainLoop:
        """With new real channels, and the full block's times `full`."""
        (a, b, c, d), n = self.system, len(self.owners)
        down, up = block_diag(down, full * np.eye(len(c) - n)), block_diag(up, np.eye(len(b.T) - n))
        return UncertainLoop(System(a, b @ up, down @ c, down @ d @ up), owners)


def balanced(loop: UncertainLoop, points: Sequence[Array]) -> tuple[UncertainLoop, Array]:
    """The same loop, and each channel's weight in it at these deviations.

    With the other parameters fixed, one acts only through its own diagonal block of the response. The
    Gramians are sums of that block's strictly proper part over the points and the frequencies.
    """
    loop, weights = loop.keeping(np.argsort(loop.owners, kind="stable")), np.zeros(0)
    for _ in range(2):  # the first pass only evens out the channels' units
        if not len(loop.owners):
            break
        places = loop.structure.places[: len(loop.present)]
        reach, sight = (
            [np.zeros((each.stop - each.start,) * 2) for each in places] for _ in range(2)
        )
        for point in points:
            a, b, c, _ = loop.at(point)
            states = response(System(a, b, np.eye(len(a)), 0 * b), np.exp(1j * _angles(a)))
            for index, place in enumerate(places):
                block = c[place] @ states[:, :, place]
                block /= np.sqrt(np.linalg.norm(block, axis=(1, 2), keepdims=True) + 1e-300)
                wide, tall = np.hstack(list(block)), np.vstack(list(block))
                reach[index] += (wide @ wide.conj().T).real
                sight[index] += (tall.conj().T @ tall).real
        parts = [
            balancing(square_root(p, 1e-15), square_root(q, 1e-15))
            for p, q in zip(reach, sight, strict=True)
        ]
        down, up = (block_diag(*(each[side] for each in parts)) for side in (0, 1))
        owners = np.repeat(loop.present, [len(each[0]) for each in parts])
        loop = loop.mixed(down, up, owners)
        weights = np.concatenate([values[: len(rows)] for rows, _, values in parts])
    return loop, weights


def _angles(transition: Array) -> Array:
    poles = np.log(np.linalg.eigvals(transition) + 1e-30 + 0j)
    ringing = sorted(
        poles[poles.imag > -2 * poles.real],
        key=lambda each: -each.real / each.imag if each.imag else 1,
    )
    slowest = np.clip(abs(poles).min(), 1e-6, 1.0)
    return np.append(np.geomspace(slowest / 3, 3.0, _SPREAD), np.imag(ringing[:_RINGING]))
