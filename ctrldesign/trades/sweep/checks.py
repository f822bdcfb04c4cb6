"""From a spec to a sweep whose every point is known to be valid. Nothing is solved."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.interrupts import reraise
from ctrldesign.spec import limits
from ctrldesign.spec.document import Document
from ctrldesign.trades.sweep.axes import Axis, as_typed, read_axes
from ctrldesign.trades.sweep.faults import attributed
from ctrldesign.trades.sweep.grid import Grid, Point, ReadOnce
from ctrldesign.trades.sweep.values import Value, read_value
from ctrldesign.verification.requirements.size import Size, size_of
from ctrldesign.verification.requirements.study import Study

_MOST_FAULTY = 200  # points: a misspelt key spoils them all, and each takes time to read
_WORTH_A_BAR = 200  # points: fewer are checked within seconds
_SAME_DIGITS = 12  # to which one value in two units agrees
# The keys by which one point can have more runs or samples than another.
_SIZING = {"duration", "sample_time", "dispersion", "failed_wheels", "failure_counts"}
_SIZING |= {"layout", "axes"}


@dataclass(frozen=True)
class Sweep:
    grid: Grid
    points: Sequence[Point]
    values: Mapping[str, Sequence[Value]]  # by key, in the order of the axes
    contents: Sequence[bytes]  # of the spec, and of each data file that any point names

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(self.contents)).hexdigest()


def checked_sweep(
    document: Document, progress: Callable[[str, int, int], None] = lambda *_: None
) -> Sweep:
    """Raises SpecError with all that is wrong, each fault with its file and line."""
    try:
        grid = _grid(document)
        if not any(map(_may_resize, grid.axes)):
            each, count = _size(grid.plain), math.prod(len(axis.values) for axis in grid.axes)
            _require_fits(count, Size(count * each.runs, count * each.samples, each.kept))
        values = _checked_values(grid, progress)
    except SpecError as error:
        raise document.located(error) from None
    return Sweep(grid, grid.points(), values, [document.content, *grid.files.contents.values()])


def _grid(document: Document) -> Grid:
    tables = {key: table for key, table in document.tables.items() if key != "sweep"}
    files, found = ReadOnce(document.path.parent), list[Complaint]()
    with under(collect=found):
        plain = Study.read(tables, files)
        plain.require_something_to_run()
    with under(collect=found):
        axes = read_axes(document.tables)
    if found:
        raise SpecError(found)
    return Grid(tables, plain, axes, files)


def _checked_values(
    grid: Grid, progress: Callable[[str, int, int], None]
) -> dict[str, list[Value]]:
    """Reads every point, and keeps no more of it than its swept values in SI."""
    points, checked = grid.points(), dict[Point, list[Complaint]]()
    faulty, total = 0, Size(0, 0.0, 0.0)
    values = [dict[int, Value]() for _ in grid.axes]
    for point in points:
        reraise()
        checked[point] = []
        if len(points) >= _WORTH_A_BAR:
            progress("Checking", len(checked), len(points))
        with under(collect=checked[point]):
            study = grid.study(point)
        if checked[point]:
            faulty += 1
            if faulty == _MOST_FAULTY:
                break
            continue
        total = _total([total, _size(study)])
        _require_fits(len(checked) - faulty, total)
        for axis, known, place in zip(grid.axes, values, point, strict=True):
            if place not in known:
                known[place] = read_value(study, axis.path, axis.values[place])
    found, by_key = attributed(grid.axes, checked), {}
    for axis, known in zip(grid.axes, values, strict=True):
        by_key[axis.name] = [known[place] for place in sorted(known)]
        with under(*axis.key, collect=found):
            _require_distinct(by_key[axis.name])
    if found:
        raise SpecError(found)
    return by_key


def _may_resize(axis: Axis) -> bool:
    return bool(_SIZING & set(axis.path)) or any(isinstance(each, dict) for each in axis.values)


def _size(study: Study) -> Size:
    plant, sample_times = study.plant.build(), [m.sample_time for m in study.controllers.values()]
    return _total(list(size_of(plant, study.scenarios, sample_times).values()))


def _total(sizes: Sequence[Size]) -> Size:
    return Size(*map(sum, zip(Size(0, 0.0, 0.0), *sizes, strict=True)))


def _require_fits(points: int, total: Size) -> None:
    for count, noun, most in [
        (total.runs, "runs", limits.SWEEP_RUNS),
        (total.samples, "samples", limits.SWEEP_SAMPLES),
    ]:
        if count > most:
            raise SpecError(
                f"{points} points make {count:.0f} {noun} in all, over the limit of {most}. "
                "Give fewer values, or ask for fewer or shorter runs at each point.",
                "sweep",
            )


def _require_distinct(values: Sequence[Value]) -> None:
    seen: dict[str, Value] = {}
    for value in values:
        if (first := seen.setdefault(_rounded(value.si), value)) is not value:
            cause = f"{as_typed(value.typed)[:60]} repeats the value {as_typed(first.typed)[:60]}."
            raise SpecError(f"{cause} Give each value once.")


def _rounded(value: Any) -> str:
    if isinstance(value, dict):
        return repr({key: _rounded(value[key]) for key in sorted(value)})
    if isinstance(value, list):
        return repr(list(map(_rounded, value)))
    if isinstance(value, float):
        return f"{value + 0.0:.{_SAME_DIGITS}g}"
    return repr(value)
