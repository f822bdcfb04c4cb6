"""Fewer rows of a history, with its peaks."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array

Rows = NDArray[np.intp]


def extreme_rows(values: Array, spans: int) -> Rows:
    """The first and last row, and each column's lowest and highest in each of so many equal spans."""
    width = -(-len(values) // spans)
    padded = np.pad(values, ((0, -len(values) % width), (0, 0)), mode="edge")
    blocks = padded.reshape(-1, width, values.shape[1])
    starts = np.arange(len(blocks))[:, None] * width
    return np.union1d(
        [starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)], [0, len(values) - 1]
    )


def thinned(values: Array, most: int) -> Rows:
    """A third of the rows are evenly spaced. The rest are extremes, in as many spans as fit.

    The extremes of the whole are kept even if they alone are more than `most`.
    """
    if len(values) <= most:
        return np.arange(len(values))
    even, spans = np.linspace(0, len(values) - 1, most // 3).astype(int), most
    while len(rows := np.union1d(even, extreme_rows(values, spans))) > most and spans > 1:
        spans = max(int(0.8 * spans * most / len(rows)), 1)
    return rows
