"""A [sweep] table: which settings vary, and over which values."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ctrldesign.errors import Complaint, Key, SpecError, under
from ctrldesign.spec import limits, units
from ctrldesign.spec.ranges import leaves, read_path
from ctrldesign.spec.settings import unknown

_SECTIONS = ("plant", "controllers", "scenarios", "requirements")
_WITHOUT_EFFECT = ("format", "title", "source", "history_rows", "tune", "sweep")
# A new name in one of these would add an entry, which is never what a misspelt key means.
_OF_NAMES: dict[Key, str] = {
    ("controllers",): "controller",
    ("scenarios",): "scenario",
    ("plant", "parameters"): "parameter",
    ("plant", "definitions"): "definition",
}
_EXAMPLE = '"plant.wheels.elevation" = "[25, 35] deg"'
_LARGEST_WHOLE = 2**53  # beyond it, every float is whole


@dataclass(frozen=True)
class Axis:
    """One swept setting. Its `values` are as they would be typed at `path`."""

    key: Key  # where it stands in the spec
    path: Key
    values: Sequence[Any]

    @property
    def name(self) -> str:
        return _dotted(self.path)

    def overlaps(self, path: Key) -> bool:
        """Whether one of the two paths is the other, or lies within it."""
        return all(own == other for own, other in zip(self.path, path, strict=False))


def read_axes(tables: Mapping[str, Any]) -> list[Axis]:
    """From a whole spec. Raises SpecError with every key and list that is faulty in itself."""
    table = tables.get("sweep")
    entries = list(leaves(table)) if isinstance(table, Mapping) else []
    if not entries:
        cause = f"there is nothing to sweep. Give a [sweep] table lines such as {_EXAMPLE}."
        raise SpecError(cause, "sweep")
    if len(entries) > limits.SWEPT:
        cause = f"there are {len(entries)} keys, over the limit of {limits.SWEPT}. Sweep fewer."
        raise SpecError(cause, "sweep")
    axes, found = list[Axis](), list[Complaint]()
    for key, given in entries:
        with under("sweep", *key, collect=found):
            axis = Axis(("sweep", *key), _path(key, tables), _values(given))
            _require_apart(axis, axes)
            axes.append(axis)
    if found:
        raise SpecError(found)
    _require_one_orbit(axes)
    counts = [len(axis.values) for axis in axes]
    if math.prod(counts) > limits.SWEEP_POINTS:
        raise SpecError(
            f"{' x '.join(map(str, counts))} values make {math.prod(counts)} points, over the "
            f"limit of {limits.SWEEP_POINTS}. Give fewer values, or sweep fewer keys at a time.",
            "sweep",
        )
    return axes


def _require_one_orbit(axes: Sequence[Axis]) -> None:
    """A swept value has one size in SI, which the files give."""
    lengths = [("plant", "orbit", key) for key in ("altitude", "period")]
    if not any(axis.overlaps(path) for axis in axes for path in lengths):
        return
    for axis in axes:
        if any(map(units.is_in_orbits, axis.values)):
            cause = "the orbit's length is swept too, so these are no fixed times. Give them in s."
            raise SpecError(cause, *axis.key)


def as_typed(value: Any) -> str:
    """A value as it would stand in a spec."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {as_typed(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_typed, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _dotted(path: Key) -> str:
    return str(Complaint("", path))


def _path(key: Sequence[str], tables: Mapping[str, Any]) -> Key:
    path = _of_a_dotted_name(".".join(key), tables) or read_path(key)
    if path[0] in _WITHOUT_EFFECT:
        raise SpecError(f"this changes no result. Sweep a key of: {', '.join(_SECTIONS)}.")
    if path[0] not in _SECTIONS:
        raise SpecError(unknown("table", str(path[0]), _SECTIONS))
    if len(path) == 1:
        raise SpecError(f"this is a whole section. Name a setting within it, as in {_EXAMPLE}.")
    if path[0] == "requirements" and not isinstance(path[1], int):
        raise SpecError('requirements go by their number. Write it as in "requirements[1].max".')
    node: Any = tables
    for depth, step in enumerate(path):
        names = node if isinstance(node, dict) else {}
        if (kind := _OF_NAMES.get(path[:depth])) and step not in names:
            absent = f'the spec has no {kind} "{step}". Add it there first.'
            raise SpecError(unknown(kind, str(step), names) if names else absent)
        node = names.get(step)
    return path


def _of_a_dotted_name(text: str, tables: Mapping[str, Any]) -> Key | None:
    """The path, if it leads through a controller or a scenario with a name such as "pd 0.5"."""
    section, _, rest = text.partition(".")
    named = tables.get(section) if (section,) in _OF_NAMES else None
    for name in sorted(named if isinstance(named, dict) else (), key=len, reverse=True):
        if rest == name:
            return section, name
        if rest.startswith(f"{name}."):
            return section, name, *read_path([rest.removeprefix(f"{name}.")])
    return None


def _values(given: Any) -> list[Any]:
    if isinstance(given, str) and given.lstrip().startswith("["):
        is_empty = given.lstrip()[1:].lstrip().startswith("]")
        numbers, unit = ([], "") if is_empty else units.split(given)
        given = [f"{each} {unit}" if unit else each for each in _whole(numbers)]
    if not isinstance(given, list):
        raise SpecError(
            f"expected a list of values, not {as_typed(given)[:60]}. Write it as in [0.5, 1.5], "
            '["zv", "zvd"] or "[25, 35] deg".'
        )
    if not given:
        raise SpecError("the list is empty. Give at least one value, or remove this line.")
    return given


def _whole(numbers: Any) -> Any:
    """Text is read into floats, which a count would refuse."""
    if isinstance(numbers, list):
        return list(map(_whole, numbers))
    return int(numbers) if numbers.is_integer() and abs(numbers) < _LARGEST_WHOLE else numbers


def _require_apart(axis: Axis, earlier: Sequence[Axis]) -> None:
    for other in earlier:
        if other.path == axis.path:
            raise SpecError("this setting is swept already. Give it one list of values.")
        if other.overlaps(axis.path):
            cause = f"this overlaps {other.name}, so one would overwrite the other."
            raise SpecError(f"{cause} Sweep one of them.")
