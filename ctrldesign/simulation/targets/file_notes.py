"""What of a scenario's attitude files is not flown as they have it."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence

from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.targets.entry import TargetEntry

_MOST_NAMES = 30
_MOST_WARNINGS = 12  # of one file, whose every segment may have its own
_SAME_DATE = 1.0  # s


def ignored(entries: Sequence[TargetEntry] | None) -> list[str]:
    """The keys and columns that have no bearing on the target."""
    found = []
    for table in (each.file for each in entries or [] if each.file):
        names, more = ", ".join(table.ignored[:_MOST_NAMES]), len(table.ignored) - _MOST_NAMES
        if names:
            others = f", and {more} more" if more > 0 else ""
            found.append(f"In {table.name}, these are ignored: {names}{others}.")
    return list(dict.fromkeys(found))


def warnings(plant: Plant, entries: Sequence[TargetEntry] | None) -> list[str]:
    """What may make the target other than the file's writer meant."""
    return list(dict.fromkeys(text for each in entries or [] for text in _of(plant, each)))


def _of(plant: Plant, entry: TargetEntry) -> Iterator[str]:
    if not (table := entry.file):
        return
    yield from table.warnings[:_MOST_WARNINGS]
    if (more := len(table.warnings) - _MOST_WARNINGS) > 0:
        yield f"{table.name}: there are {more} more warnings about later lines."
    if not (table.first_date and (ephemeris := as_spacecraft(plant).vehicle.ephemeris)):
        return
    flown = ephemeris.epoch.replace(tzinfo=None) + dt.timedelta(seconds=entry.start or 0.0)
    stated = table.first_date.replace(tzinfo=None)
    if abs((stated - flown).total_seconds()) > _SAME_DATE:
        yield (
            f"{table.name} starts at {stated.isoformat()} UTC, and is flown from {flown.isoformat()}, "
            "where the vehicle, the Sun and the field are elsewhere. Set the orbit's epoch or the "
            "entry's `at` to match."
        )
