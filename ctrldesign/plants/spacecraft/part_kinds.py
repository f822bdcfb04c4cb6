"""The kinds of part, found in their folders, and their keys in the spec."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Sequence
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
    for kind in kinds:
        check_kind(kind, kinds)
    return tuple(sorted(kinds, key=lambda kind: (kind.order, kind.__name__)))


def check_kind(kind: type[Part], kinds: Sequence[type[Part]]) -> None:
    if slip := _slip(kind, kinds):
        raise TypeError(f"the part {kind.place()}: {slip}")


def _slip(kind: type[Part], kinds: Sequence[type[Part]]) -> str:
    """What would keep this kind from being fitted, or from acting."""
    if kind.settings_type and not kind.key:
        return "it has a settings_type and no key. Give it one."
    if not kind.key and inspect.getattr_static(kind, "is_fitted") is vars(Part)["is_fitted"]:
        return "nothing fits it to a vehicle. Give it a key and a settings_type, or is_fitted."
    if kind.effect is Part.effect and not issubclass(kind, Sensor):
        return "it does nothing to the hub. Give it the method effect."
    for other in kinds:
        is_shared = kind.shares_key and other.shares_key
        if kind.key and not is_shared and other is not kind and other.key == kind.key:
            return f"{other.place()} has the key {kind.key} too. Change one."
    return ""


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
        keys: dict[str, Any] = {}
        for kind in part_kinds():
            if not kind.key or issubclass(kind, Sensor) != of_sensors:
                continue
            is_declared = kind.key in table.model_fields
            if kind.settings_type and is_declared:
                raise TypeError(f"the part {kind.place()}: the key {kind.key} is taken. Change it.")
            if kind.settings_type:
                keys[kind.key] = (
                    kind.settings_type | None,
                    Field(None, description=inspect.getdoc(kind)),
                )
            elif not is_declared:
                raise TypeError(
                    f"the part {kind.place()}: it has a key and no settings_type. Add one."
                )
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
