"""The points that a search for a worst case tries, in a box whose sides run from -1 to 1.

Each function gives one point a row, and `count` is the number of parameters.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ctrldesign.arrays import Array

_BEYOND = 1.5  # draws reach so far, so that clipping puts a third of their entries on a face
_A_LITTLE_BEYOND = 1.2


def corners(count: int) -> Array:
    return np.array(list(product((-1.0, 1.0), repeat=count)))


def ends(count: int) -> Array:
    """The two corners at which all parameters are least, and greatest."""
    return np.outer([-1.0, 1.0], np.ones(count))


def corners_or_ends(count: int, most: int) -> Array:
    """All 2^count corners, unless there are more than `most` parameters."""
    return corners(count) if count <= most else ends(count)


def random_corners(count: int, number: int, random: np.random.Generator) -> Array:
    return random.choice([-1.0, 1.0], (number, count))


def random_points(count: int, number: int, random: np.random.Generator) -> Array:
    """Many lie on the faces, as worst cases mostly do."""
    return random.uniform(-_BEYOND, _BEYOND, (number, count)).clip(-1, 1)


def spread_points(count: int, number: int) -> Array:
    """Halton's, which cover the box more evenly than draws do. Some lie on the faces."""
    from scipy.stats.qmc import Halton

    return (_A_LITTLE_BEYOND * (2 * Halton(count, rng=0).random(number) - 1)).clip(-1, 1)


def across(point: Array, index: int, number: int, size: float = 1.0) -> Array:
    """The point, with one parameter at so many values across a box of this size."""
    line = np.tile(point, (number, 1))
    line[:, index] = np.linspace(-size, size, number)
    return line
