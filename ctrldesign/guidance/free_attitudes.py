"""Whether the cones leave any way from one attitude to another.

A grid's cell counts as free if any part of it may be. So a way is denied only where there is none,
and an overlap of two cones that is narrower than a cell may be missed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.plants.spacecraft.cones import Edge, clearances

_FOR_ONE_AXIS = 450  # cells from pole to pole
_FOR_SEVERAL = 60  # the same, for a grid that also covers the roll
_ALONG_THE_TURN = 90


def in_the_way(cones: Sequence[Edge], starts: Array, goals: Array) -> list[Edge]:
    """The cones that cut every one of these starts off from every one of these goals, if any do."""
    start = Rotation.from_quat(starts[0])
    turn = (start.inv() * Rotation.from_quat(goals[0])).as_rotvec()
    direct = start * Rotation.from_rotvec(np.outer(np.linspace(0, 1, _ALONG_THE_TURN), turn))
    if len(cones) < 2 or clearances(cones, direct.as_quat()).min() > 0:
        return []
    groups = {tuple(each.axis.round(9)): list[Edge]() for each in cones}
    for each in cones:
        groups[tuple(each.axis.round(9))].append(each)
    for group in groups.values():
        if len(group) > 1 and _apart(group, starts, goals, _FOR_ONE_AXIS, spins=False):
            return group
    if len(groups) > 1 and _apart(cones, starts, goals, _FOR_SEVERAL, spins=True):
        return list(cones)
    return []


def _apart(cones: Sequence[Edge], starts: Array, goals: Array, count: int, spins: bool) -> bool:
    """On a grid of the first axis's longitude and colatitude, and of the spin about it."""
    cell, upright = math.pi / count, Rotation.align_vectors([0, 0, 1], cones[0].axis)[0]
    sizes = [2 * count, count, 2 * count if spins else 1]
    longitude, colatitude, spin = (
        Rotation.from_euler(axis, cell * (np.arange(size)[:, None] + 0.5)).as_matrix()
        for axis, size in zip("zyz", sizes, strict=True)
    )
    free = np.ones(sizes, dtype=bool)
    for each in cones:
        directions = np.einsum(
            "aij,bjk,ck->abci",
            longitude,
            colatitude,
            spin @ upright.apply(each.axis),
            optimize=True,
        )
        free &= each.clearance_of(directions) > -cell * (1.2 if spins else 0.75)
    labels, found = ndimage.label(free, np.ones((3, 3, 3)))
    seams = np.hstack([[labels.take(end, axis).ravel() for end in (0, -1)] for axis in (0, 2)])
    seams = seams[:, seams.all(axis=0)]
    regions = connected_components(
        coo_array((np.ones(seams.shape[1]), seams), (found + 1, found + 1))
    )[1]

    def regions_of(attitudes: Array) -> set[int]:
        turns = Rotation.from_quat(attitudes) * upright.inv()
        x, y, z = turns.apply([0, 0, 1]).T
        place = np.column_stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        x, y, _ = (Rotation.from_euler("ZY", place).inv() * turns).apply([1, 0, 0]).T
        angles = np.column_stack([place, np.arctan2(y, x)]) % (2 * math.pi)
        cells = np.minimum((angles / cell).astype(int), np.array(sizes) - 1)
        return set(regions[labels[tuple(cells.T)]].tolist())

    return not regions_of(starts) & regions_of(goals)
