"""The swept keys as the reader sees them: short names, and values in the unit that was typed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ctrldesign.errors import SpecError
from ctrldesign.report.wording import number, shown_unit
from ctrldesign.spec import units
from ctrldesign.trades.sweep.axes import as_typed
from ctrldesign.trades.sweep.values import Value

_LONGEST_LABEL = 20  # letters: longer values go by their number
_DIGITS = range(6, 18)  # the fewest of these that tell the values apart


@dataclass(frozen=True)
class ShownKey:
    name: str
    unit: str
    labels: Sequence[str]  # without the unit
    in_full: Sequence[str]  # what each label stands for
    numbers: Sequence[float] | None = None  # in `unit`, if every value is one

    @property
    def heading(self) -> str:
        return f"{self.name}, {self.unit}" if self.unit else self.name

    def value(self, place: int) -> str:
        return f"{self.labels[place]} {self.unit}".strip()


def shown_keys(values: Mapping[str, Sequence[Value]]) -> dict[str, ShownKey]:
    short = [key if key.startswith("requirements") else key.partition(".")[2] for key in values]
    names = short if len(set(short)) == len(short) else list(values)
    return {key: _shown(name, values[key]) for key, name in zip(values, names, strict=True)}


def _shown(name: str, values: Sequence[Value]) -> ShownKey:
    if all(each.is_a_number for each in values):
        numbers, unit = _in_one_unit(values)
        attempts = [[number(each, digits) for each in numbers] for digits in _DIGITS]
        labels = next((each for each in attempts if len(set(each)) == len(each)), attempts[-1])
        return ShownKey(name, unit, labels, labels, numbers)
    texts = [each.typed if isinstance(each.typed, str) else as_typed(each.typed) for each in values]
    unit = ""
    if typed_unit := _common_unit(values):
        texts, unit = (
            [units.plain(each).removesuffix(typed_unit).strip() for each in texts],
            typed_unit,
        )
    elif not any(map(_has_text, (each.typed for each in values))):
        unit = values[0].unit
    if max(map(len, texts)) <= _LONGEST_LABEL:
        return ShownKey(name, unit, texts, texts)
    labels = [f"#{place}" for place in range(1, len(texts) + 1)]
    in_full = [
        f"{label} is {text} {unit}".strip() for label, text in zip(labels, texts, strict=True)
    ]
    return ShownKey(name, "", labels, in_full)


def _in_one_unit(values: Sequence[Value]) -> tuple[list[float], str]:
    if unit := _common_unit(values):
        return [units.split(each.typed)[0] for each in values], unit
    factor, unit = shown_unit(values[0].unit)
    return [factor * each.si for each in values], unit


def _common_unit(values: Sequence[Value]) -> str:
    """The unit that every value was typed with, if there is one."""
    if all(isinstance(each.typed, str) and each.typed != each.si for each in values):
        with suppress(SpecError):
            typed = {units.split(each.typed)[1] for each in values}
            return typed.pop() if len(typed) == 1 else ""
    return ""


def _has_text(typed: Any) -> bool:
    return any(map(_has_text, typed)) if isinstance(typed, list) else isinstance(typed, str)
