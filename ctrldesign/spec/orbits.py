"""Times that are counted in orbits. The plant says how long one is."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from ctrldesign.errors import SpecError

NAMES = ("orbit", "orbits")
TYPICAL = 5700.0  # s: it stands in while the plant's is not known


@dataclass
class Period:
    seconds: float | None
    is_used: bool = False


_present: ContextVar[Period | None] = ContextVar("orbit's period", default=None)


@contextmanager
def lasting(seconds: float | None) -> Iterator[Period]:
    """While it is open, an orbit is so long. None stands for a plant that has no orbit."""
    token = _present.set(period := Period(seconds))
    try:
        yield period
    finally:
        _present.reset(token)


def seconds() -> float:
    period = _present.get()
    if period is None:
        raise SpecError("this time cannot be counted in orbits. Give it in s.")
    if period.seconds is None:
        raise SpecError("an orbit has no length here. Give the time in s, or add [plant.orbit].")
    period.is_used = True
    return period.seconds
