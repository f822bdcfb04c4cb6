"""A [tune.<controller>] table: which settings may move, and between which values."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ctrldesign.errors import Complaint, Key, SpecError, under
from ctrldesign.spec import limits, units
from ctrldesign.spec.settings import Settings

Chosen = TypeVar("Chosen", bound=Settings)
Value = int | float | str  # as it stands in a spec

_PATH = re.compile(r"[^.\[\]]+(?:\.[^.\[\]]+|\[\d{1,6}\])*")
_DECADE = 10  # a range that spans this ratio is searched on a log scale
_DIGITS = 4  # of a range's span, so that what is flown is short enough to write down


@dataclass(frozen=True)
class Range:
    """`low` and `high` are in `unit`, as typed. List entries in `path` count from 0."""

    path: Key
    low: float
    high: float
    unit: str
    whole: bool = False

    @property
    def name(self) -> str:
        return str(Complaint("", self.path))

    def at(self, share: float) -> Value:
        """The value `share` of the way from `low` to `high`."""
        if self._logarithmic:
            number = scale = self.low * (self.high / self.low) ** share
        else:
            number, scale = self.low + share * (self.high - self.low), self.high - self.low
        number = round(number, _DIGITS - 1 - math.floor(math.log10(scale)))
        return self.typed(min(max(number, self.low), self.high))

    def typed(self, number: float) -> Value:
        if self.whole:
            return round(number)
        return f"{number + 0.0:.15g} {self.unit}" if self.unit else float(number) + 0.0

    def present(self, settings: Settings) -> float | None:
        """The setting in `unit`, unless it is left to the design."""
        held = _number_at(settings, self.path)
        for end in (self.high, self.low, (self.low + self.high) / 2):
            with suppress(SpecError):
                in_si = _number_at(changed(settings, {self.path: self.typed(end)}), self.path)
                if held is not None and in_si:
                    return held * end / in_si
        return None

    def share(self, number: float) -> float:
        """The inverse of `at`, for the nearest value within the range."""
        number = min(max(number, self.low), self.high)
        if self._logarithmic:
            return math.log(number / self.low) / math.log(self.high / self.low)
        return (number - self.low) / (self.high - self.low)

    @property
    def _logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _DECADE * self.low


def read_ranges(table: Mapping[str, Any], settings: Settings) -> list[Range]:
    """Raises SpecError with every path and range that does not fit `settings`."""
    entries = list(leaves(table))
    if not 1 <= len(entries) <= limits.TUNED:
        raise SpecError(
            f"there are {len(entries)} ranges. Give from 1 to the limit of {limits.TUNED}, "
            "as in damping = [0.5, 1.5]."
        )
    ranges, found = dict[Key, Range](), list[Complaint]()
    for key, ends in entries:
        with under(*key, collect=found):
            marked = _fitted(Range(read_path(key), *_ends(ends)), settings)
            if ranges.setdefault(marked.path, marked) is not marked:
                raise SpecError("this setting has a range already. Give it one.")
    if found:
        raise SpecError(found)
    return list(ranges.values())


def changed(settings: Chosen, values: Mapping[Key, Value]) -> Chosen:
    """The same settings with other values at these paths. Raises SpecError if they are refused."""
    table = settings.as_table()
    for path, value in values.items():
        put(table, path, value, {})
    return type(settings).read(table)


def put(node: Any, path: Key, value: Any, defaults: Any) -> None:
    """Sets a value deep in a table. What the path needs on its way comes from `defaults`."""
    step, rest = path[0], path[1:]
    if isinstance(step, int) and not (isinstance(node, list) and step < len(node)):
        count = len(node) if isinstance(node, list) else 0
        raise SpecError(f"there is no entry {step + 1}: the setting lists {count}. Write them out.")
    if isinstance(step, str) and not isinstance(node, dict):
        raise SpecError(f'there is no table here to hold "{step}". Check the path.')
    if not rest:
        node[step] = value
        return
    child, default = _entry(node, step), _entry(defaults, step)
    if isinstance(rest[0], int) and (listed := _listed(child)) is not None:
        node[step] = listed
    elif not isinstance(child, dict | list):
        filled = copy.deepcopy(default if default is not None else child)
        node[step] = _listed(filled) or filled or {}
    put(node[step], rest, value, default)


def _entry(node: Any, step: Any) -> Any:
    try:
        return node[step] if isinstance(node, dict | list) else None
    except (LookupError, TypeError):
        return None


def _listed(value: Any) -> list[Any] | None:
    """The entries of text such as "[1, 2] deg", each with the unit."""
    if not (isinstance(value, str) and value.lstrip().startswith("[")):
        return None
    numbers, unit = units.split(str(value))

    def entry(each: Any) -> Any:
        if isinstance(each, list):
            return [entry(inner) for inner in each]
        return f"{each!r} {unit}" if unit else each

    return list(map(entry, numbers))


def _number_at(settings: Settings, path: Key) -> float | None:
    node: Any = settings.as_table()
    for step in path:
        node = _entry(_listed(node) or node, step)
    if isinstance(node, str):
        with suppress(SpecError):
            return float(units.split(node)[0])
    return node if isinstance(node, int | float) else None


def leaves(table: Mapping[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """Each value that is no table, with the keys that lead to it."""
    for name, value in table.items():
        if isinstance(value, Mapping) and len(above) < limits.NESTING:
            yield from leaves(value, (*above, str(name)))
        else:
            yield (*above, str(name)), value


def read_path(key: Sequence[str]) -> Key:
    """The steps of a dotted path. A list's entries are typed from 1, and come out counted from 0."""
    text = ".".join(key)
    steps = [int(n) - 1 if n else name for n, name in re.findall(r"\[(\d{1,6})\]|([^.\[]+)", text)]
    if not _PATH.fullmatch(text) or -1 in steps or len(steps) > limits.NESTING:
        raise SpecError('cannot read this path. Write it as in "weights.rate" or "gains[1]".')
    return tuple(steps)


def _ends(given: Any) -> tuple[float, float, str]:
    ends = _listed(given) or given
    if not (isinstance(ends, list | tuple) and len(ends) == 2):
        raise SpecError('expected a range: [0.5, 1.5], or with a unit "[0.1, 2] rad/s".')
    pairs = [units.split(end) if isinstance(end, str) else (end, "") for end in ends]
    if any(isinstance(number, list | tuple | str) for number, _ in pairs):
        raise SpecError('a range is for one number. Name a list\'s entry, as in "gains[1]".')
    low, high = (units.to_si(number, "") for number, _ in pairs)
    named = {unit for number, unit in pairs if unit or number}
    if len(named) > 1:
        raise SpecError("the ends differ in their unit. Give both in the same one.")
    if not high - low > max(1e-9 * abs(high), 1 / limits.MAGNITUDE):
        raise SpecError("the range is empty. Give the lower end first.")
    return low, high, named.pop()


def _fitted(marked: Range, settings: Settings) -> Range:
    """The range, whole if the setting is a count. Settings that must keep an order may refuse a
    part of it, so only what is refused all along it, or by the setting itself, is a fault."""
    options = [marked]
    if not marked.unit and marked.low.is_integer() and marked.high.is_integer():
        options.append(replace(marked, whole=True))
    for option in options:
        faults = [_fault(option, option.at(step / 8), settings) for step in range(9)]
        own = [fault for fault in faults if fault and fault.key == marked.path]
        if None in faults and not own:
            return option
    raise SpecError((own or list(filter(None, faults)))[0].cause)


def _fault(marked: Range, value: Value, settings: Settings) -> Complaint | None:
    try:
        changed(settings, {marked.path: value})
    except SpecError as error:
        return error.complaints[0]
    return None
