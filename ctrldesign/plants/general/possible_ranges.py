"""Whether the ranges of a plant's parameters hold a plant that does not exist."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.algebra import subexpressions

_POINTS = 200


def require_finite(plant: Plant) -> None:
    """No term in the parameters alone may lose its value, as 1 / mass does where mass crosses zero."""
    count = len(plant.variation.uncertain)
    deviations = ca.SX.sym("deviation", count)
    state, command = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
    stated = plant.variation.uncertain_values(deviations)
    # Only a linear plant with feedthrough has a further parameter, and it is not yet set.
    parameters = ca.SX(plant.dynamics.size1_in(4), 1) + 1
    parameters[: len(plant.parameters)] = plant.variation.parameters_with(stated)
    terms, divisors = _terms(plant.dynamics(0, state, command, 0, parameters), deviations)
    random = np.random.default_rng(0).uniform(-1.5, 1.5, (count, _POINTS)).clip(-1, 1)
    points = np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count), random])
    values, below = (
        ca.Function("terms", [deviations], [ca.vertcat(ca.SX(0, 1), *each)])
        .map(len(points.T))(points)
        .full()
        .reshape(-1, len(points.T))
        for each in (terms, divisors)
    )
    sound = np.isfinite(values).all(axis=0) & (below * below[:, :1] > 0).all(axis=0)
    if not sound.all():
        point = points[:, sound.argmin()]
        moved = [
            (each, at)
            for each, at in zip(plant.variation.uncertain, point, strict=True)
            if at or not point.any()
        ]
        ends = ", ".join(
            f"{each.name} = {each.value(at):.4g}" for each, at in moved if each.kind != "gain"
        )
        raise SpecError(
            f"the ranges hold an impossible plant: between their middle and {ends}, the model "
            "divides by zero or a formula leaves its domain. Narrow them.",
            "uncertainty",
            "parameters",
        )


def _terms(derivative: ca.SX, deviations: ca.SX) -> tuple[list[ca.SX], list[ca.SX]]:
    """The subexpressions that hold no state and no input, and those of them that divide."""
    fixed, terms, divisors = {each.element_hash() for each in deviations.nonzeros()}, [], []
    for node in subexpressions(derivative):
        known = [node.dep(i).element_hash() in fixed for i in range(node.n_dep())]
        if all(known) and not node.is_symbolic():
            fixed.add(node.element_hash())
            if known:
                terms.append(node)
        if node.op() in (ca.OP_DIV, ca.OP_INV) and known[-1]:
            divisors.append(node.dep(len(known) - 1))
    return terms, divisors
