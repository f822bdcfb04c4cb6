"""The plants within the stated uncertainty that a design or a search looks at first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.synthesis import unit_box

_RESONANT = ("frequencies", "parameters")  # the kinds that can move a resonance far
_ALL_CORNERS = 3  # of so many other groups; with more, some corners are drawn
_MOST_LINES = 16


def moves_resonances(quantity: Uncertain) -> bool:
    return quantity.kind in _RESONANT


def scattered(uncertain: Sequence[Uncertain], number: int) -> Array:
    """Plants on which the modes lie anywhere among each other, with their peaks at their highest."""
    points = unit_box.spread_points(len(uncertain), number)
    kinds = np.array([each.kind for each in uncertain])
    points[:, kinds == "damping"] = -1
    points[::2, kinds == "gain"] = 1
    return points


def scan_lines(uncertain: Sequence[Uncertain], levels: int) -> list[Array]:
    """Each line has one point a row. Quantities of one kind move together, but for named parameters.

    An axis mostly feels only its own inertia and modes, so one line serves all axes at once. It
    crosses the frequencies, or one parameter, at a corner of the others.
    """
    names = [each.name if each.kind == "parameters" else each.kind for each in uncertain]
    groups = list(dict.fromkeys(names))
    spread = [groups.index(name) for name in names]
    resonant = [each for each, own in zip(spread, uncertain, strict=True) if moves_resonances(own)]
    scanned = list(dict.fromkeys(resonant)) or [0]
    random, lines = np.random.default_rng(0), []
    for group in scanned:
        others = len(groups) - 1
        corners = unit_box.corners(min(others, _ALL_CORNERS))
        if others > _ALL_CORNERS:
            corners = unit_box.random_corners(others, len(corners), random)
        count = max(_MOST_LINES // len(scanned), 1)
        for corner in random.permutation(corners)[:count]:
            line = unit_box.across(np.insert(corner, group, 0), group, levels if resonant else 2)
            lines.append(line[:, spread])
    return lines
