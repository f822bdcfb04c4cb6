"""Fewer rows of a history, with its peaks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ctrldesign import spool
from ctrldesign.arrays import Array

Rows = NDArray[np.intp]


def extreme_rows(signal: Array, spans: int) -> Rows:
    """The first and last row, and the lowest and highest in each of so many equal spans."""
    width = -(-len(signal) // spans)
    blocks = np.pad(signal, (0, -len(signal) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(blocks)) * width
    spool.release()
    return np.union1d(
        [starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)], [0, len(signal) - 1]
    )


def thinned(parts: Sequence[Array], most: int) -> Rows:
    """A third of the rows are evenly spaced. The rest are each column's extremes, in as many spans as fit.

    The extremes of the whole are kept even if they alone are more than `most`.
    """
    if (count := len(parts[0])) <= most:
        return np.arange(count)
    even, spans = np.linspace(0, count - 1, most // 3).astype(int), most
    while True:
        extremes = [extreme_rows(signal, spans) for each in parts for signal in each.T]
        if len(rows := np.union1d(even, np.concatenate(extremes))) <= most or spans == 1:
            return rows
        spans = max(int(0.8 * spans * most / len(rows)), 1)
