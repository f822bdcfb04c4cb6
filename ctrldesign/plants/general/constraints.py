"""A plant's typed constraints, as one function of what must not be negative."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Expr
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.spec import formulas
from ctrldesign.symbolic.sparsity import dependences, downstream


class TypedConstraints(NamedTuple):
    texts: list[str]  # one for each margin
    margins: ca.Function  # of (x, u, parameters)


def parsed(
    texts: Sequence[str], dynamics: ca.Function, named: Callable[..., Mapping[str, Expr]]
) -> TypedConstraints:
    x, u, p = (ca.SX.sym(name, dynamics.size1_in(name)) for name in ("x", "u", "parameters"))
    if not texts:
        return TypedConstraints([], ca.Function("margins", [x, u, p], [ca.SX(0, 1)]))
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
    function = ca.Function("margins", [x, u, p], [ca.densify(ca.vcat(margins))])
    return TypedConstraints(labels, function)


def _steered(dynamics: ca.Function) -> NDArray[np.bool_]:
    """The states that a chain of dependences links to an input."""
    driven = dependences(dynamics, dynamics.index_in("u")).any(axis=1)
    return downstream(dependences(dynamics, dynamics.index_in("x")), driven)
