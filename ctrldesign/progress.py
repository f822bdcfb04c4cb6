"""What long work is doing within a stage, for whoever shows it. Without a listener it costs nothing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Activity:
    """`total` is 0 where it is not known beforehand."""

    doing: str  # as in "compiling", or "trying plants"
    total: int = 0
    done: int = 0

    def __str__(self) -> str:
        if self.total:
            return f"{self.doing}: {self.done} of {self.total}"
        return f"{self.doing}: {self.done}" if self.done else self.doing


@dataclass
class Activities:
    """Those under way, the outermost first. Another thread may read them."""

    present: list[Activity] = field(default_factory=list)

    def __str__(self) -> str:
        return ", ".join(map(str, list(self.present)))


_watched = ContextVar[Activities | None]("activities", default=None)


@contextmanager
def watched() -> Iterator[Activities]:
    token = _watched.set(activities := Activities())
    try:
        yield activities
    finally:
        _watched.reset(token)


@contextmanager
def activity(doing: str, total: int = 0) -> Iterator[Activity]:
    """The caller counts `done` up."""
    present = (_watched.get() or Activities()).present
    present.append(own := Activity(doing, total))
    try:
        yield own
    finally:
        present.pop()


def step() -> None:
    """Counts one more for the innermost activity, if its end is not known."""
    if (activities := _watched.get()) and activities.present and not activities.present[-1].total:
        activities.present[-1].done += 1
