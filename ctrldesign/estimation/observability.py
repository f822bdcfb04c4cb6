"""What the outputs can reveal, on paths that the inputs excite."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.estimation.joint_model import JointModel
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.sparsity import dependences, upstream
from ctrldesign.synthesis.prediction import Probes

_MOST_FOR_RANK = 10  # beyond this many unknowns, rounding could pass for a loss of rank
_PATHS = 4  # an unknown counts as hidden only if it is so on each
_SAMPLES = 60  # of a path
_RANK = 1e-12


def hidden(model: JointModel, probes: Probes) -> NDArray[np.bool_]:
    """The unknowns that act on no output, or whose effects on them can cancel on every path."""
    in_an_output = dependences(model.seen, 0).any(axis=0)
    shown = upstream(dependences(model.moved, 0), in_an_output)
    if not shown.all() or model.size > _MOST_FOR_RANK:
        return ~shown
    random, found = np.random.default_rng(0), []
    for _ in range(_PATHS):
        picked = random.integers(len(probes.states), size=_SAMPLES)
        carried = np.eye(model.size)
        rows = []
        start = probes.states[picked[0]] + 0.01 * probes.span * random.uniform(
            -1, 1, len(probes.span)
        )
        joint = model.joined(np.clip(start, *model.plant.state_limits))
        for command in probes.commands[picked]:
            row = model.seen(joint)[1].full() @ carried
            after, jacobian = (each.full() for each in model.moved(joint, command))
            if not np.isfinite(row).all():
                break
            rows.append(row)
            joint, carried = after, jacobian @ carried
        if len(rows) >= model.size:
            found.append(_in_null_space(np.vstack(rows)))
    return np.all(found, axis=0) if found else ~shown


def _in_null_space(matrix: Array) -> NDArray[np.bool_]:
    matrix = matrix / (abs(matrix).max(axis=1, keepdims=True) + 1e-300)
    _, values, right = np.linalg.svd(matrix / (np.linalg.norm(matrix, axis=0) + 1e-300), False)
    return np.linalg.norm(right[values <= _RANK * values[0]], axis=0) > 0.01


def revealed_loads(plant: Plant) -> Array:
    """1 for as many inputs as have a steady load that the outputs show at the operating point."""
    a, b, _, c = map(np.nan_to_num, plant.jacobians())
    columns, loads = np.vstack([a, c]), np.zeros(len(plant.inputs))
    for index, effect in enumerate(np.vstack([b, np.zeros((len(c), len(loads)))]).T):
        more = np.column_stack([columns, effect])
        if len(more) >= len(more.T) and not _in_null_space(more).any():
            columns, loads[index] = more, 1
    return loads
