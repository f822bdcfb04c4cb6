"""A cache of the few results that were asked for last."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    def __init__(self, most: int) -> None:
        self._most, self._kept = most, dict[object, Value]()

    def get(self, key: object, make: Callable[[], Value]) -> Value:
        self._kept[key] = value = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > self._most:
            del self._kept[next(iter(self._kept))]
        return value
