"""A linear model that a file holds as one matrix, [A B; C D]."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.workspace import Variable, Workspace

_PACKED = re.compile(r".*abcd.*|ab|sys(tem)?(_?mat(rix)?)?|packed|plant|model|ss", re.IGNORECASE)
_ONLY_STATES = re.compile(r"n_?x|(n|num)_?states?|state_?count|x_?dim", re.IGNORECASE)
# Beside a packed model these count its states too. A capital N is a horizon or a number of samples.
_STATES = re.compile(rf"{_ONLY_STATES.pattern}|n_?[sa]|order|(?-i:n)", re.IGNORECASE)
_INPUTS = re.compile(r"n_?u|(n|num)_?in(puts?)?", re.IGNORECASE)
_OUTPUTS = re.compile(r"n_?y|(n|num)_?out(puts?)?", re.IGNORECASE)
_LARGEST = 2 * limits.STATES + 1  # rows: the states, the outputs and a border
_DESCRIPTOR = "the imaginary part"


class Unpacked(NamedTuple):
    """A to D among the variables that stood beside the matrix, and the roles that are settled."""

    space: Workspace
    roles: dict[str, str]


def unpacked(space: Workspace, name: str | None, states: int | str | None) -> Unpacked | None:
    """`name` and `states` are what the spec says. There is none if no matrix looks packed."""
    name = name or _the_packed_one(space, states)
    if not name:
        return None
    holder = name.rpartition(".")[0]
    whole = space.numbers(name, _LARGEST)
    beside = space.within(holder) if holder else space
    if _has_a_border(whole):
        counts, whole = {"its last column": whole[0, -1].real}, whole[:-1, :-1]
    else:
        whole = np.atleast_2d(space.matrix(name, _LARGEST))
        counts = {} if states is not None else _stored_counts(beside, whole.shape)
    if isinstance(states, str):
        counts[states] = _count(beside if states in beside.variables else space, states)
    elif states is not None:
        counts["state_count"] = states
    n = _agreed(name, counts, whole.shape)
    parts = {"A": whole[:n, :n].real, "B": whole[:n, n:]}
    if len(whole) > n:
        parts |= {"C": whole[n:, :n], "D": whole[n:, n:]}
    roles = {}
    if np.iscomplex(whole[:n, :n]).any():  # ltisys stores A + j (E - I)
        parts[_DESCRIPTOR] = np.eye(n) + whole[:n, :n].imag
        roles["descriptor"] = _DESCRIPTOR
    variables = {key: Variable.of(np.real_if_close(part)) for key, part in parts.items()}
    return Unpacked(Workspace(space.name, beside.variables | variables, {}, beside.outer), roles)


def advice(space: Workspace) -> str:
    """How to name a matrix of this file as a packed one, if it has any that can be."""
    return "".join(
        f' If {name} is [A B; C D], add variables = {{ packed = "{name}", state_count = 2 }}, '
        "with its own number of states."
        for name in _matrices(space)[:1]
    )


def _matrices(space: Workspace) -> list[str]:
    shapes = {name: each.shape for name, each in space.variables.items() if len(each.shape) == 2}
    return [name for name, shape in shapes.items() if min(shape) > 1 and max(shape) <= _LARGEST]


def _the_packed_one(space: Workspace, states: int | str | None) -> str:
    """It is told by its border or its name, or is the only matrix beside a number of states."""
    matrices, found = _matrices(space), []
    for name in matrices:
        with suppress(SpecError):
            if _PACKED.fullmatch(_own(name)) or _has_a_border(space.numbers(name, _LARGEST)):
                found.append(name)
    if len(found) > 1:
        raise SpecError(
            f"several matrices may be a packed model ({', '.join(found[:20])}). "
            f'Name one, as in variables.packed = "{found[0]}".'
        )
    counted = any(map(_ONLY_STATES.fullmatch, map(_own, space.variables)))
    if not found and len(matrices) == 1 and (counted or states is not None):
        found = [name for name in matrices if _own(name).upper() != "A"]
    return found[0] if found else ""


def _own(name: str) -> str:
    return name.rpartition(".")[2]


def _has_a_border(whole: Any) -> bool:
    """MATLAB's pck and ltisys add a row and a column, which start with n and end in -Inf."""
    if whole.ndim != 2 or min(whole.shape) < 2 or whole[-1, -1] != -np.inf:
        return False
    return not (whole[-1, :-1].any() or whole[1:-1, -1].any())


def _stored_counts(space: Workspace, shape: tuple[int, ...]) -> dict[str, float]:
    """The number of states by each variable that gives it, or the number of inputs or outputs."""
    counts = {}
    for scope in (space, Workspace(space.name, space.outer)):
        for name, variable in scope.variables.items():
            if np.prod(variable.shape) != 1:
                continue
            if _STATES.fullmatch(name):
                counts[name] = _count(scope, name)
            elif _OUTPUTS.fullmatch(name):
                counts[name] = shape[0] - _count(scope, name)
            elif _INPUTS.fullmatch(name):
                counts[name] = shape[1] - _count(scope, name)
        if counts:
            break
    return counts


def _count(space: Workspace, name: str) -> float:
    if (value := space.matrix(name)).size != 1:
        raise SpecError(f"{name} is not one number. Give variables.state_count as a number.")
    return float(value.item())


def _agreed(name: str, counts: Mapping[str, float], shape: tuple[int, ...]) -> int:
    remedy = "Give the right number under variables.state_count."
    if not counts:
        raise SpecError(
            f"nothing says how many states the packed model {name} has. "
            "Add that number, as in variables.state_count = 2."
        )
    found = " and ".join(f"{count:g} states by {source}" for source, count in counts.items())
    if len(set(counts.values())) > 1:
        raise SpecError(f"{name} has {found}. {remedy}")
    (n,) = set(counts.values())
    if n not in range(1, min(shape[0], shape[1] - 1) + 1):
        raise SpecError(
            f"{name} has {found}, and a matrix of {shape[0]} by {shape[1]} cannot be split there "
            f"into [A B; C D]. {remedy}"
        )
    return int(n)
