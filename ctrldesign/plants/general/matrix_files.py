"""The keys of a linear system, from a .mat or .npz file or a python-control system."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import StrictInt

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.plants.general import packed_models
from ctrldesign.plants.general.transfer_function import of_system
from ctrldesign.spec import systems
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.spec.workspace import Workspace, read_workspace
from ctrldesign.symbolic.matrix_exponential import expm

_SAMPLE_TIMES = ("ts", "dt", "sample_time", "sampletime")
_DELAYS = ("inputdelay", "outputdelay", "iodelay", "internaldelay")
_MODEL_CLASSES = ("ss", "tf", "zpk", "idss", "idtf", "uss", "genss", "sparss")
_POLYNOMIALS = {"numerator": ("num", "numerator"), "denominator": ("den", "denominator")}
_UNSTATED = -1  # MATLAB's sample time for a discrete model whose period is not known


class Variables(Settings):
    """Which variable of the file is which, where its name does not say. "" stands for none."""

    A: str | None = None
    """The state matrix."""
    B: str | None = None
    """The input matrix."""
    C: str | None = None
    """The output matrix."""
    D: str | None = None
    """The feedthrough."""
    descriptor: str | None = None
    """The matrix E of E x' = A x + B u."""
    disturbance: str | None = None
    """The matrix through which a disturbance enters."""
    sample_time: str | None = None
    """The sample time of a discrete model."""
    packed: str | None = None
    """The one matrix [A B; C D], or a system matrix of MATLAB's `pck` or `ltisys`."""
    state_count: StrictInt | str | None = None
    """The number of states of the packed matrix, or the variable that holds it."""


class StoredModel(NamedTuple):
    """What a file says of a model. `period` is 0 or negative as MATLAB's Ts is, or None."""

    table: dict[str, Any]
    period: float | None
    period_source: str
    dead_times: list[str]  # the variables that hold one
    require_discrete: Callable[[], None]  # raises SpecError if it looks continuous


class Source(NamedTuple):
    """A table's `system`, which is a file's name if it has `variables`, and its other keys."""

    system: Any
    variables: Variables | None
    typed: dict[str, Any]

    @classmethod
    def of(cls, table: Mapping[str, Any], known: Collection[str]) -> Source:
        """A `known` key that is None counts as left out."""
        typed = {k: v for k, v in table.items() if v is not None or k not in known}
        system, chosen = typed.pop("system", None), typed.pop("variables", None)
        if isinstance(system, str | os.PathLike):
            with under("variables"):
                return cls(str(system), Variables.read({} if chosen is None else chosen), typed)
        if chosen is not None:
            raise SpecError("there is no file to look in. Name one under system.", "variables")
        return cls(system, None, typed)


def from_file(
    name: str, files: Files, chosen: Variables, typed: Mapping[str, Any]
) -> dict[str, Any]:
    """`typed` are the spec's own keys, which stand before the file's."""
    model = stored_model(name, files, chosen, typed)
    if model.dead_times and "delays" not in typed:
        raise SpecError(
            f"the model has a dead time in {model.dead_times[0]}. Give it under delays."
        )
    if model.period is None:
        return model.table
    sample_time = _agreed(model.period, typed, model.period_source)
    if model.period > 0 and chosen.sample_time is None and "sample_time" not in typed:
        model.require_discrete()
    return model.table | {"sample_time": sample_time}


def stored_model(
    name: str, files: Files, chosen: Variables, typed: Mapping[str, Any]
) -> StoredModel:
    space, given = _located(read_workspace(name, files), chosen)
    if not any(variable.lower() in _SAMPLE_TIMES for variable in space.variables):
        space.variables |= {k: v for k, v in space.outer.items() if k.lower() in _SAMPLE_TIMES}
    roles = _roles(space, given)
    found = {role: space.matrix(variable) for role, variable in roles.items() if variable}
    found = {role: matrix for role, matrix in found.items() if matrix.size}
    late = [
        each for each in space.variables if each.lower() in _DELAYS and space.matrix(each).any()
    ]
    table: dict[str, Any] = {key: found[key] for key in "ABCD" if key in found}
    table |= {key: np.squeeze(found[key]) for key in _POLYNOMIALS if key in found}
    if "disturbance" in found:
        if "A" in found and found["disturbance"].shape[:1] != found["A"].shape[:1]:
            raise SpecError(
                f"{roles['disturbance']} has not the rows of A, so no disturbance enters through "
                'it. If it is no part of the model, add variables.disturbance = "".'
            )
        table["E"] = found["disturbance"]
    if "descriptor" in found:
        table |= _explicit(found["descriptor"], table, typed)
    if "sample_time" not in found:
        return StoredModel(table, None, "", late, lambda: None)
    if found["sample_time"].size != 1:
        remedy = 'If it is no sample time, add variables.sample_time = "".'
        raise SpecError(f"{roles['sample_time']} is not one number. {remedy}")
    period, source = found["sample_time"].item(), f"{roles['sample_time']} in {space.name}"
    check = partial(_require_discrete, space, roles, table, period)
    return StoredModel(table, period, source, late, check)


def model_of(system: Any) -> StoredModel:
    """That of a control.StateSpace or TransferFunction."""
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise SpecError(
            "expected a control.StateSpace or TransferFunction, or the name of a .mat or .npz file."
        )
    realised = systems.state_space(system)
    names = {"states": realised.state_labels, "inputs": system.input_labels}
    names["outputs"] = system.output_labels
    named = {key: labels for key, labels in names.items() if "[" not in "".join(labels)}
    period = _UNSTATED if system.dt is True else system.dt
    return StoredModel(of_system(realised) | named, period, "the system's dt", [], lambda: None)


def from_system(system: Any, typed: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a `linear` plant for a control.StateSpace or TransferFunction."""
    model = model_of(system)
    if model.period is None:
        return model.table
    return model.table | {"sample_time": _agreed(model.period, typed, model.period_source)}


def _located(space: Workspace, chosen: Variables) -> tuple[Workspace, dict[str, str]]:
    """The variables among which the model's are, and the roles that are settled."""
    given = chosen.model_dump(exclude_none=True, exclude={"packed", "state_count"})
    is_packed = chosen.packed or chosen.state_count is not None
    if not is_packed and (holder := _holder(space, given)):
        return holder, given
    if chosen.packed != "" and (
        found := packed_models.unpacked(space, chosen.packed, chosen.state_count)
    ):
        # What the spec names is the file's own variable, and not the part of the same name.
        named = space.variables.keys() & set(given.values())
        found.space.variables |= {name: space.variables[name] for name in named}
        return found.space, found.roles | given
    if is_packed and _has_a_model(space, given):
        raise SpecError(
            f"{space.name} holds no packed model. Remove variables.state_count, or name the matrix "
            "under variables.packed."
        )
    raise _no_model(space)


def _holder(space: Workspace, given: Mapping[str, str]) -> Workspace | None:
    """The file's top level if the model is there, or else the one struct that holds a model."""
    holders = [name for name in space.structs() if _has_a_model(space.within(name), given)]
    exact = all(given.get(role, role) in space.variables for role in "AB")
    if exact or (_has_a_model(space, given) and not holders):
        return space
    if len(holders) == 1:
        return space.within(holders[0])
    if holders:
        raise SpecError(
            f"several structs hold a model ({', '.join(holders)}). "
            f'Add one to the file\'s name, as in "{space.name}#{holders[0]}".'
        )
    return None


def _no_model(space: Workspace) -> SpecError:
    """With only such advice as this file can follow."""
    models = [name for name, kind in space.objects.items() if kind in _MODEL_CLASSES]
    if models:
        return SpecError(
            f"{models[0]} is a MATLAB {space.objects[models[0]]} object, which only MATLAB reads. "
            f"Export it there: [A, B, C, D, Ts] = ssdata({models[0]}); "
            f"save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
        )
    held = ", ".join(list(space.variables)[:20]) or "no matrix"
    advice = _names_to_try(space) + packed_models.advice(space)
    return SpecError(
        f"{space.name} must hold matrices named A and B, or num and den, and it holds {held}."
        f"{advice or ' Save the model as plain matrices named A, B, C and D.'}"
    )


def _names_to_try(space: Workspace) -> str:
    """Two to four variables whose sizes would suit A to D, if there are such."""
    shapes = {name: (*each.shape, 1, 1)[:2] for name, each in space.variables.items()}
    # Beside a matrix, two scalars are more likely constants than a model.
    least = 2 if any(min(shape) > 1 for shape in shapes.values()) else 1
    squares = [name for name, (rows, columns) in shapes.items() if rows == columns >= least]
    for a in sorted(squares, key=lambda name: -shapes[name][0]):
        size, others = shapes[a][0], [name for name in shapes if name != a]
        if not (b := next((name for name in others if shapes[name][0] == size), "")):
            continue
        guess = {"A": a, "B": b}
        if c := next((name for name in others if name != b and shapes[name][1] == size), ""):
            guess["C"], feedthrough = c, (shapes[c][0], shapes[b][1])
            fitting = [n for n in others if n not in (b, c) and shapes[n] == feedthrough]
            if fitting:
                guess["D"] = fitting[0]
        listed = ", ".join(f'{role} = "{name}"' for role, name in guess.items())
        return f" Name others as in variables = {{ {listed} }}."
    return ""


def _has_matrices(space: Workspace, given: Mapping[str, str]) -> bool:
    """Among other variables, a scalar a and b are more likely two constants than a model."""
    known = space.variables
    if all(given.get(role, role) in known for role in "AB"):
        return True
    if not all(given.get(role, role.lower()) in known or role in known for role in "AB"):
        return False
    others = {name.lower() for name in known} - {*"abcde", *_SAMPLE_TIMES}
    scalar = "a" in known and "A" not in known and math.prod(known["a"].shape) == 1
    return not (scalar and (others or space.objects))


def _has_a_model(space: Workspace, given: Mapping[str, str]) -> bool:
    names = {name.lower() for name in space.variables}
    return _has_matrices(space, given) or all(names & set(each) for each in _POLYNOMIALS.values())


def _roles(space: Workspace, given: Mapping[str, str]) -> dict[str, str]:
    """The variable for each part of the model. Small letters count only if A or B has one."""
    known, roles = space.variables, dict[str, str]()
    free = [name for name in known if name not in given.values()]
    if periods := [name for name in free if name.lower() in _SAMPLE_TIMES]:
        roles["sample_time"] = periods[0]
        if "sample_time" not in given and len({space.matrix(n).tobytes() for n in periods}) > 1:
            raise SpecError(
                f"{' and '.join(periods)} differ, and either may be the sample time. "
                f'Add variables.sample_time = "{periods[0]}", or "" for a continuous model.'
            )
    if not _has_matrices(space, given):
        for role, names in _POLYNOMIALS.items():
            roles[role] = next(name for name in known if name.lower() in names)
        return {**roles, **given}
    small = any(role not in given and role not in known for role in "AB")
    for role in "ABCDE":
        spellings = [role, role.lower()] if small else [role]
        if "A" not in known and "B" not in known:
            spellings.reverse()
        roles[role] = next((name for name in spellings if name in free), "")
    roles |= given
    states = len(np.atleast_2d(space.matrix(roles["A"]))) if roles["A"] else 0
    _refuse_mixtures(space, roles, given, states)
    e = roles.pop("E")
    uses = [given.get("descriptor"), given.get("disturbance")]
    if e and None in uses and "" not in uses:
        if np.atleast_2d(space.matrix(e)).shape == (states, states) and "descriptor" not in given:
            raise SpecError(
                f"{e} is square, so it may be the descriptor matrix of E x' = A x + B u or the "
                f'matrix of a disturbance. Add variables.descriptor = "{e}" or '
                f'variables.disturbance = "{e}", or give "" for one to leave {e} out.'
            )
        roles.setdefault("disturbance", e)
    return roles


def _refuse_mixtures(
    space: Workspace, roles: Mapping[str, str], given: Mapping[str, str], states: int
) -> None:
    """A matrix that looks like part of the model is not left out in silence."""
    suffix = roles["A"][1:] if roles["A"][:1] in ("A", "a") else ""
    for role in "CD":
        twin = role + suffix if roles["A"][:1] == "A" else role.lower() + suffix
        if role == "C" and not suffix and not roles["C"] and "c" in space.variables:
            twin = "c" if states > 1 and space.variables["c"].shape[-1:] == (states,) else ""
        if (
            role not in given
            and twin in space.variables
            and twin != roles[role]
            and (suffix or not roles[role])
        ):
            raise SpecError(
                f"{twin} may be this model's {role}. "
                f'Add variables.{role} = "{twin}", or name another, or give "" for none.'
            )


def _explicit(
    descriptor: Array, table: Mapping[str, Any], typed: Mapping[str, Any]
) -> dict[str, Array]:
    """E x' = A x + B u, solved for x'."""
    if mixed := [key for key in "ABE" if key in typed]:
        raise SpecError(
            f"the descriptor matrix may or may not apply to the typed {mixed[0]}. "
            "Keep them all in the file."
        )
    e = np.atleast_2d(descriptor)
    parts = {key: np.atleast_1d(table[key]) for key in "ABE" if key in table}
    if any(len(each) != len(e) for each in [e.T, *parts.values()]):
        raise SpecError("the descriptor matrix must be square, with as many rows as A and B.")
    rows = abs(e).max(axis=1, keepdims=True)
    if (
        not rows.all()
        or not e.any(axis=0).all()
        or (np.linalg.cond(e / rows / abs(e / rows).max(axis=0)) > 1e12)
    ):
        raise SpecError(
            "the descriptor matrix is singular, so some equations are algebraic. "
            "Eliminate them first: in MATLAB, [A, B, C, D] = ssdata(sys)."
        )
    return {key: np.linalg.solve(e, each) for key, each in parts.items()}


def _agreed(stored: float, typed: Mapping[str, Any], source: str) -> float | None:
    """The model's own sample time, which a spec may repeat and may not contradict."""
    if typed.get("sample_time") is None:
        if stored < 0:
            raise SpecError(f"{source} says discrete, and gives no period. Add sample_time.")
        return stored or None
    try:
        period = Unit("s", above=0).read(typed["sample_time"])
    except SpecError:  # the key's own check reports it, in its place
        return None
    if stored >= 0 and not math.isclose(period, stored, rel_tol=1e-6):
        says = f"a sample time of {stored:g} s" if stored else "that the model is continuous"
        raise SpecError(
            f"{source} gives {says}, and sample_time says {period:g} s. Remove the plant's "
            "sample_time: each controller has its own."
        )
    return period


def _require_discrete(
    space: Workspace, roles: Mapping[str, str], table: Mapping[str, Any], period: float
) -> None:
    """A workspace often holds a continuous model, and the period at which it is to be sampled."""
    a, reason = np.atleast_2d(table.get("A", [])), ""
    if np.ndim(table.get("denominator", 0)) == 1:
        poles = np.roots(table["denominator"])
    elif a.shape == a.T.shape:
        poles = np.linalg.eigvals(a)
    else:
        return  # the shapes are refused later
    if (poles.real <= 1e-9).all() or ((poles.real < 0) & (abs(poles) > 1 + 1e-6)).any():
        reason = "the model's poles look continuous"
    for name, variable in space.variables.items():
        if a.size and variable.shape == a.shape and name not in roles.values():
            with np.errstate(all="ignore"), suppress(SpecError):
                if np.allclose(space.matrix(name), expm(a * period), rtol=1e-4, atol=1e-12):
                    reason = f"{name} is {roles['A']} sampled at that period"
    if reason:
        raise SpecError(
            f"{space.name} holds {roles['sample_time']} = {period:g}, but {reason}. Add "
            f'variables.sample_time = "" for a continuous model, or "{roles["sample_time"]}" '
            "for a discrete one."
        )
