"""Results that an earlier command found, in place of the same work again.

Each is keyed on all that it depends on. Outside `recording(results=True)` none is read or kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from ctrldesign.cache import folder
from ctrldesign.cache.code_version import environment
from ctrldesign.cache.encoding import Encoded, decoded
from ctrldesign.cache.keys import digest
from ctrldesign.interrupts import reraise

Value = TypeVar("Value")


@dataclass
class Tally:
    """The entries that were found, each with what it holds, and those that were made."""

    results: bool = False  # whether they are reused, beside compiled code
    found: dict[str, tuple[str, int]] = field(default_factory=dict)
    made: set[str] = field(default_factory=set)

    @property
    def reused(self) -> Counter[str]:
        """How many of each thing came from an earlier command."""
        counts = Counter[str]()
        for name, (noun, count) in self.found.items():
            if name not in self.made:
                counts[noun] += count
        return counts

    def add(self, other: Tally) -> None:
        self.found |= other.found
        self.made |= other.made


_present = ContextVar[Tally | None]("tally", default=None)


def tally() -> Tally:
    return _present.get() or Tally()


@contextmanager
def recording(results: bool) -> Iterator[Tally]:
    """What it counts is also counted by any recording around it."""
    outer = tally()
    token = _present.set(own := Tally(results))
    try:
        yield own
    finally:
        _present.reset(token)
        outer.add(own)


class Entry(Generic[Value]):
    """The place of one result, which counts as so many of a `noun`.

    If the key or the result holds what is no plain data, such as a user's own object, nothing is kept.
    """

    def __init__(self, noun: str, key: object, count: int = 1) -> None:
        self._name, self._holds = "", (noun, count)
        with suppress(TypeError):
            self._name = f"{digest(environment(), noun, key)}.entry"

    def found(self) -> list[Value]:
        """The result, or nothing."""
        values: list[Value] = loaded("results", self._name) if self._name else []
        if values:
            tally().found[self._name] = self._holds
        return values

    def keep(self, value: Value) -> Value:
        if self._name:
            stored("results", self._name, value)
            tally().made.add(self._name)
        return value


def reused(noun: str, key: Callable[[], object], make: Callable[[], Value]) -> Value:
    """What `make` gives, from the cache if it is there. `key` is called only if results are reused."""
    if not tally().results:
        return make()
    entry = Entry[Value](noun, key())
    found = entry.found()
    return found[0] if found else entry.keep(make())


def loaded(kind: str, name: str) -> list[Any]:
    """The value in this file of the cache, or nothing."""
    # The KeyError is that of a class whose module only the work itself imports.
    with folder.opened(kind, name) as file, suppress(OSError, KeyError):
        if file:
            return [decoded(file)]
    return []


def stored(kind: str, name: str, value: object) -> None:
    reraise()  # work that a signal has cut short must not be kept
    with suppress(TypeError):
        encoded = Encoded(value)
        folder.write(kind, name, encoded, encoded.size)
