"""A plant's typed constraints, as one function of what must not be negative."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Expr
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.spec import formulas


def parsed(
    texts: Sequence[str], dynamics: ca.Function, named: Callable[..., Mapping[str, Expr]]
) -> tuple[list[str], ca.Function]:
    """A text for each margin, and (x, u, parameters) -> the margins."""
    x, u, p = (ca.SX.sym(name, dynamics.size1_in(name)) for name in ("x", "u", "parameters"))
    names, labels, margins, found = named(x, u, p), [], [], list[Complaint]()
    steered = ca.vertcat(x[np.flatnonzero(_steered(dynamics)).tolist(), 0], u)
    for index, text in enumerate(texts):
        with under("constraints", index, collect=found):
            links = formulas.inequalities(text, names)
            if not all(ca.depends_on(each, steered) for each in links):
                raise SpecError(
                    "no input can affect this, directly or through a state, so no controller can "
                    "hold it. Check its names and the plant's equations, or remove it."
                )
            margins += links
            labels += (
                [f"{text} ({side} side)" for side in ("left", "right")] if links[1:] else [text]
            )
    if found:
        raise SpecError(found)
    return labels, ca.Function("margins", [x, u, p], [ca.densify(ca.vcat(margins))])


def _steered(dynamics: ca.Function) -> NDArray[np.bool_]:
    """The states that a chain of dependences links to an input."""
    by_states, by_inputs = (ca.DM(dynamics.sparsity_jac(i, 0), 1).full() > 0 for i in (1, 2))
    reached = by_inputs.any(axis=1)
    while (more := reached | by_states[:, reached].any(axis=1)).sum() > reached.sum():
        reached = more
    return reached
