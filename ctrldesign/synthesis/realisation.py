"""State coordinates in which rounding does little harm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgebal

from ctrldesign.arrays import Array


class System(NamedTuple):
    """x' = A x + B u, y = C x + D u."""

    a: Array
    b: Array
    c: Array
    d: Array

    def transformed(self, projection: Array, lift: Array) -> System:
        """In the state `projection @ x`, from which `lift` leads back."""
        return System(projection @ self.a @ lift, projection @ self.b, self.c @ lift, self.d)


def in_series(first: System, second: System) -> System:
    a = np.block(
        [[first.a, np.zeros((len(first.a), len(second.a)))], [second.b @ first.c, second.a]]
    )
    return System(
        a,
        np.vstack([first.b, second.b @ first.d]),
        np.hstack([second.d @ first.c, second.c]),
        second.d @ first.d,
    )


def side_by_side(systems: Sequence[System]) -> System:
    """Each with its own inputs and outputs."""
    return System(*(block_diag(*matrices) for matrices in zip(*systems, strict=True)))


def constant_gain(d: Array) -> System:
    outputs, inputs = d.shape
    return System(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), d)


def tustin(system: System, sample_time: float) -> System:
    """Sampled by s = (2 / T) (z - 1) / (z + 1)."""
    from scipy.signal import cont2discrete

    return System(*cont2discrete(tuple(system), sample_time, "bilinear")[:4])


def inverse(system: System) -> System:
    """Of a system with one input and one output."""
    a, b, c, d = system
    return System(a - b @ c / d, b / d, -c / d, 1 / d)


def state_scales(a: Array, b: Array, c: Array) -> Array:
    """Powers of two that, as units of the states, even out the rows and columns of [A B; C 0]."""
    whole = np.zeros((len(a) + 1, len(a) + 1))
    whole[:-1, :-1] = a
    whole[:-1, -1], whole[-1, :-1] = np.linalg.norm(b, axis=1), np.linalg.norm(c, axis=0)
    scales = dgebal(whole, scale=1, permute=0)[3]
    return scales[:-1] / scales[-1]


def equilibrated(system: System) -> System:
    """The same system with its states rescaled, which rounds nothing."""
    a, b, c, d = system
    scales = state_scales(a, b, c)
    return System(a * scales / scales[:, None], b / scales[:, None], c * scales, d)


def square_root(gramian: Array, floor: float = 0.0) -> Array:
    """L with L L' = `gramian`, whose eigenvalues are raised to `floor` times the largest."""
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return vectors * np.sqrt(np.maximum(values, floor * values.max(initial=0)))


def balancing(reach: Array, sight: Array) -> tuple[Array, Array, Array]:
    """Projection, lift and the diagonal that two Gramians share in the new state, largest first.

    `reach` and `sight` are square roots of the Gramians of the inputs and of the outputs.
    Directions that are lost in rounding are left out.
    """
    left, values, right = np.linalg.svd(sight.T @ reach)
    kept = values > len(values) * np.finfo(float).eps * values.max(initial=0)
    roots = np.sqrt(values[kept])
    return (sight @ left[:, kept] / roots).T, reach @ right[kept].T / roots, values


def compact(system: System) -> System:
    """The same system with [A B; C 0] about as small as any change of state makes it.

    Rescaling cannot undo units that were mixed by a rotation. Balancing A A' + B B' against
    A'A + C'C does, but fills in the zeros of A, so it is kept only where it gains much.
    """
    start = trial = equilibrated(system)
    if not _size(start):
        return start
    for _ in range(30):
        a, b, c, _d = trial
        rows, columns = a @ a.T + b @ b.T, a.T @ a + c.T @ c
        # Adding each to the other damps the step, which otherwise overshoots for ever.
        damping = (rows + columns) / 20
        projection, lift, _values = balancing(
            square_root(rows + damping, 1e-8), square_root(columns + damping, 1e-8)
        )
        before, trial = _size(trial), trial.transformed(projection, lift)
        if _size(trial) > 0.98 * before:
            break
    return trial if _size(trial) < _size(start) / 4 else start


def _size(system: System) -> float:
    return float(np.linalg.norm([np.linalg.norm(part) for part in system[:3]]))
