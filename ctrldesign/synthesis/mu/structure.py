"""The block structure of a perturbation, and a system that it is closed round."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Matrix
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.synthesis.realisation import System

_FORMS = '("real", repeats), ("complex", repeats) or ("full", rows, columns)'


class Block(NamedTuple):
    kind: Literal["real", "complex", "full"]
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return max(self.rows, self.columns)


class Structure:
    """A full block is made square by channels that carry nothing, which changes no mu."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        edges = np.cumsum([0, *(each.size for each in blocks)])
        self.size, self.places = int(edges[-1]), [slice(*ends) for ends in pairwise(edges)]
        self.owner = np.repeat(np.arange(len(blocks)), np.diff(edges))
        self.real = np.array([each.kind == "real" for each in blocks])
        within = np.arange(self.size) - edges[self.owner]
        self.rows = np.flatnonzero(within < np.array([each.rows for each in blocks])[self.owner])
        self.columns = np.flatnonzero(
            within < np.array([each.columns for each in blocks])[self.owner]
        )

    @classmethod
    def read(cls, blocks: Any, inputs: int, outputs: int) -> Structure:
        """A caller's blocks, for a system with so many inputs and outputs."""
        if not isinstance(blocks, list | tuple) or not blocks:
            raise SpecError(f"expected a list of blocks, each {_FORMS}.", "blocks")
        found = []
        for index, block in enumerate(blocks):
            kind, *sizes = block if isinstance(block, list | tuple) and block else [0]
            whole = all(
                isinstance(each, Integral) and each is not True and int(each) > 0 for each in sizes
            )
            if not (
                whole
                and kind in ("real", "complex", "full")
                and len(sizes) == (2 if kind == "full" else 1)
            ):
                raise SpecError(f"expected {_FORMS}, with sizes of 1 or more.", "blocks", index)
            found.append(Block(kind, int(sizes[0]), int(sizes[-1])))
        rows, columns = sum(each.rows for each in found), sum(each.columns for each in found)
        if (rows, columns) != (inputs, outputs):
            raise SpecError(
                f"these make a Delta of {rows} rows and {columns} columns. To close the loop, it needs "
                f"{inputs} rows, one for each input that it drives, and {outputs} columns, one for each "
                "output that it reads.",
                "blocks",
            )
        if max(rows, columns) > limits.DELTA_CHANNELS:
            raise SpecError(
                f"Delta may have at most {limits.DELTA_CHANNELS} rows and columns.", "blocks"
            )
        return cls(found)

    def squared(self, system: System) -> System:
        into, out = np.eye(self.size)[self.rows], np.eye(self.size)[:, self.columns]
        return System(system.a, system.b @ into, out @ system.c, out @ system.d @ into)

    @cached_property
    def is_real(self) -> bool:
        return bool(self.real.all())


def closed(system: System, values: Array) -> Array:
    """A + B Delta inv(I - D Delta) C, where Delta = diag(values) feeds each output to its input."""
    a, b, c, d = system
    return a + b * values @ _channel_outputs(d, values, c)


def shifted(system: System, centre: Array, radius: Array) -> System:
    """What Delta' is closed round, where Delta = diag(centre) + diag(radius) Delta'."""
    a, b, c, d = system
    c, d = np.hsplit(_channel_outputs(d, centre, np.hstack([c, d])), [len(a.T)])
    return System(a + b * centre @ c, (b + b * centre @ d) * radius, c, d * radius)


def _channel_outputs(feedthrough: Array, values: Array, driven: Array) -> Array:
    """The z of z = D Delta z + driven."""
    return np.linalg.solve(np.eye(len(feedthrough)) - feedthrough * values, driven)


def at(system: System, frequency: float) -> Matrix:
    a, b, c, d = system
    if np.isinf(frequency):
        return d.astype(complex)
    return c @ np.linalg.solve(1j * frequency * np.eye(len(a)) - a, b) + d
