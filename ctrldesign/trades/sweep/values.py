"""A swept value in SI, for the files, and in its typed unit, for the reader."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, get_args

from ctrldesign.errors import Key, SpecError
from ctrldesign.spec import orbits, units
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.trades.sweep.grid import setting_at
from ctrldesign.verification.requirements.study import Study, orbit_period

# Of the settings whose unit depends on the plant: a band, a threshold, a disturbance.
_LATE_UNITS = ("", "s", "rad", "rad/s", "m", "N m")
_LIMITS = ("min", "max")


@dataclass(frozen=True)
class Value:
    """`si` is a number, a word, a flag, or a list or a table of them. `unit` is SI."""

    typed: Any
    si: Any
    unit: str = ""

    @property
    def is_a_number(self) -> bool:
        return isinstance(self.si, int | float) and not isinstance(self.si, bool)


def read_value(study: Study, path: Key, typed: Any) -> Value:
    """`study` is one that was read with `typed` at `path`."""
    if path[0] == "requirements" and path[-1] in _LIMITS:
        limits = study.requirements[int(path[1])].limits(study.plant.build())
        return Value(typed, limits.lower if path[-1] == "min" else limits.upper, limits.unit)
    if isinstance(typed, dict):
        inner = {key: read_value(study, (*path, key), each).si for key, each in typed.items()}
        return Value(typed, inner)
    if isinstance(typed, list):
        entries = [read_value(study, (*path, place), each) for place, each in enumerate(typed)]
        unit = entries[0].unit if len({each.unit for each in entries}) == 1 else ""
        return Value(typed, [each.si for each in entries], unit)
    declared = _declared_unit(study, path)
    for unit in _LATE_UNITS if declared is None else [declared]:
        with suppress(SpecError), orbits.lasting(orbit_period(study)):
            if declared is not None or (isinstance(typed, str) and units.split(typed)[1]):
                return Value(typed, units.to_si(typed, unit), unit)
    # A setting may read its text itself, as a depth in dB does.
    read = reduce(setting_at, path, study)
    return Value(typed, read if isinstance(typed, str) and isinstance(read, float) else typed)


def _declared_unit(study: Study, path: Key) -> str | None:
    node, unit = study, None
    for step in path:
        if isinstance(node, Settings):
            field = type(node).model_fields.get(str(step))
            unit = _unit_among(*field.metadata, field.annotation) if field else None
        node = setting_at(node, step)
    return unit


def _unit_among(*annotations: Any) -> str | None:
    for each in annotations:
        unit = each.si if isinstance(each, Unit) else _unit_among(*get_args(each))
        if unit is not None:
            return unit
    return None
