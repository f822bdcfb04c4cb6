"""The kinds of part, found in their folders, and their keys in the spec."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from pydantic import Field, create_model

from ctrldesign.plants.spacecraft import actuators, sensors, torques
from ctrldesign.plants.spacecraft.part import Part, Sensor
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.settings import Settings

_Table = TypeVar("_Table", bound=type[Settings])


@cache
def part_kinds() -> tuple[type[Part], ...]:
    """In the order of their signals."""
    modules = [
        importlib.import_module(found.name)
        for folder in (actuators, sensors, torques)
        for found in pkgutil.iter_modules(folder.__path__, f"{folder.__name__}.")
    ]
    kinds = [
        kind
        for module in modules
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, Part) and kind.__module__ == module.__name__
    ]
    return tuple(sorted(kinds, key=lambda kind: (kind.order, kind.__name__)))


def fitted_parts(spacecraft: Any, vehicle: Vehicle) -> list[Part]:
    """Those of this vehicle. `spacecraft` is its [plant] table."""
    parts = []
    for kind in part_kinds():
        table = spacecraft.sensors if issubclass(kind, Sensor) else spacecraft
        settings = getattr(table, kind.key) if table and kind.key else None
        if kind.is_fitted(settings, vehicle):
            parts.append(kind(settings, vehicle))
    return parts


def with_keys_of_parts(of_sensors: bool) -> Callable[[_Table], _Table]:
    """A class decorator: the table gains an optional key for each part that it does not name itself."""

    def extended(table: Any) -> Any:
        keys: dict[str, Any] = {
            kind.key: (kind.settings_type | None, Field(None, description=inspect.getdoc(kind)))
            for kind in part_kinds()
            if kind.settings_type and issubclass(kind, Sensor) == of_sensors
        }
        if taken := keys.keys() & table.model_fields.keys():
            raise TypeError(f"{table.__name__} has the key {taken.pop()}. Give the part another.")
        if not keys:
            return table
        return create_model(
            table.__name__,
            __base__=table,
            __module__=table.__module__,
            __doc__=table.__doc__,
            **keys,
        )

    return extended
