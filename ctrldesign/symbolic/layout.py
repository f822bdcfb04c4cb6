"""Named parts of one packed vector, which is how memory and rows cross into compiled code."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr

Parts = TypeVar("Parts", bound=tuple[Any, ...])


def split(vector: Expr, sizes: Sequence[int]) -> list[Expr]:
    """The consecutive blocks of rows that have these sizes."""
    return ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist())


def with_leading(vector: Expr, leading: Expr) -> Expr:
    """The vector, with its first entries replaced by these."""
    return ca.vertcat(leading, vector[leading.size1() :, 0])


def padded(vector: Expr, size: int, filling: float = 0.0) -> Expr:
    return ca.vertcat(vector, filling * ca.DM.ones(size - vector.size1()))


class Layout(Generic[Parts]):
    """Where each field of a NamedTuple lies. It is built from that tuple, holding the sizes."""

    def __init__(self, sizes: Parts) -> None:
        self.sizes, self.size = sizes, int(sum(sizes))
        edges = np.cumsum([0, *sizes]).tolist()
        self.places: Parts = _like(sizes, (slice(*ends) for ends in pairwise(edges)))

    @classmethod
    def of(cls, values: Parts) -> Layout[Parts]:
        """The layout of vectors that are as long as these."""
        return cls(_like(values, map(len, values)))

    def unpack(self, packed: Expr) -> Parts:
        """The named blocks of rows of a CasADi matrix."""
        return _like(self.sizes, split(packed, self.sizes))

    def columns(self, rows: Array) -> Parts:
        """Views of the named columns of a NumPy array that has one packed vector a row."""
        return _like(self.sizes, (rows[..., place] for place in self.places))


def _like(named: Any, parts: Iterable[Any]) -> Any:
    return type(named)(*parts)
