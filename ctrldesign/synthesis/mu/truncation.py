"""Fewer repeats of each real parameter, by balancing its channels in the closed loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lu_factor, lu_solve

from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis.mu.structure import Block, Structure, closed
from ctrldesign.synthesis.norms import response
from ctrldesign.synthesis.realisation import System, balancing, square_root

_SPREAD = 16  # frequencies on a logarithmic scale, at each point
_RINGING = 30  # and at most so many at the poles
_MANY_CHANNELS = 300
_LARGE = 32  # states
_DEFECTIVE = 1e10  # a condition of the eigenvectors that leaves too few digits even for weights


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

    def at(self, deviations: Array) -> tuple[Array, Array, Array]:
        """A, B and C for further changes, without the full block. D would cost far more."""
        (a, b, c, d), values = self._real_part, deviations[self.owners]
        factors = lu_factor(np.eye(len(d)) - d * values, check_finite=False)
        read = lu_solve(factors, c, check_finite=False)
        fed_back = lu_solve(factors, (b * values).T, trans=1, check_finite=False).T
        return a + b * values @ read, b + fed_back @ d, read

    def transition_at(self, deviations: Array) -> Array:
        """The A of that."""
        return closed(self._real_part, deviations[self.owners])

    @property
    def _real_part(self) -> System:
        (a, b, c, d), n = self.system, len(self.owners)
        return System(a, b[:, :n], c[:n], d[:n, :n])

    def keeping(self, kept: NDArray[np.int_]) -> UncertainLoop:
        (a, b, c, d), n = self.system, len(self.owners)
        rows, columns = (np.r_[kept, n:size].astype(int) for size in d.shape)
        system = System(a, b[:, columns], c[rows], d[np.ix_(rows, columns)])
        return UncertainLoop(system, self.owners[kept])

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
    blocks: list[Matrix] = []  # for each parameter, at every point and frequency
    for _ in range(2):  # the first pass only evens out the channels' units
        if not len(loop.owners):
            break
        present, places = loop.present, loop.structure.places[: len(loop.present)]
        if not blocks:
            by_point = [_diagonal_blocks(*loop.at(point), places) for point in points]
            blocks = [np.concatenate(each) for each in zip(*by_point, strict=True)]
        parts = list(map(_balancing, blocks))
        # Many channels are too costly to close again, so their responses change coordinates.
        pairs = zip(blocks, parts, strict=True) if len(loop.owners) > _MANY_CHANNELS else ()
        blocks = [down @ block @ up for block, (down, up, _) in pairs if len(down)]
        down, up = (block_diag(*(each[side] for each in parts)) for side in (0, 1))
        loop = loop.mixed(down, up, np.repeat(present, [len(each[0]) for each in parts]))
        weights = np.concatenate([values[: len(rows)] for rows, _, values in parts])
    return loop, weights


def _balancing(responses: Matrix) -> tuple[Array, Array, Array]:
    scaled = responses / np.sqrt(np.linalg.norm(responses, axis=(1, 2), keepdims=True) + 1e-300)
    size = scaled.shape[1]
    wide, tall = scaled.swapaxes(0, 1).reshape(size, -1), scaled.reshape(-1, size)
    reach, sight = (wide @ wide.conj().T).real, (tall.conj().T @ tall).real
    return balancing(square_root(reach, 1e-15), square_root(sight, 1e-15))


def _diagonal_blocks(a: Array, b: Array, c: Array, places: Sequence[slice]) -> Iterator[Matrix]:
    """Of its strictly proper response. A large loop is diagonalised once, for all frequencies."""
    if len(a) > _LARGE:
        multipliers, shapes = np.linalg.eig(a)
        if np.linalg.cond(shapes, 1) < _DEFECTIVE:
            seen, driven = c @ shapes, np.linalg.solve(shapes, b)
            resolvent = 1 / (np.exp(1j * _angles(multipliers))[:, None, None] - multipliers)
            return (seen[each] * resolvent @ driven[:, each] for each in places)
    points = np.exp(1j * _angles(np.linalg.eigvals(a)))
    states = response(System(a, b, np.eye(len(a)), 0 * b), points)
    return (c[each] @ states[:, :, each] for each in places)


def _angles(multipliers: Matrix) -> Array:
    poles = np.log(multipliers + 1e-30 + 0j)
    ringing = sorted(
        poles[poles.imag > -2 * poles.real],
        key=lambda each: -each.real / each.imag if each.imag else 1,
    )
    slowest = np.clip(abs(poles).min(), 1e-6, 1.0)
    return np.append(np.geomspace(slowest / 3, 3.0, _SPREAD), np.imag(ringing[:_RINGING]))
