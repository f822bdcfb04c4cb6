"""What is wrong with a sweep's points, said once, at the swept keys that cause it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from ctrldesign.errors import Complaint
from ctrldesign.trades.sweep.axes import Axis, as_typed
from ctrldesign.trades.sweep.grid import Point

_MOST_VALUES = 3  # named for one fault
_LONGEST_VALUE = 60


def attributed(
    axes: Sequence[Axis], checked: Mapping[Point, Sequence[Complaint]]
) -> list[Complaint]:
    """`checked` holds each point's complaints, and none for a sound point."""
    failing = defaultdict(list)
    for point, complaints in checked.items():
        for complaint in complaints:
            failing[complaint].append(point)
    return [_at_its_keys(each, points, axes, checked) for each, points in failing.items()]


def _at_its_keys(
    complaint: Complaint, failing: Sequence[Point], axes: Sequence[Axis], checked: Collection[Point]
) -> Complaint:
    if complaint.key[:1] == ("sweep",):
        return complaint
    every = range(len(axes))
    near = [index for index in every if axes[index].overlaps(complaint.key)]
    if near and _is_a_misspelling(complaint, axes[near[0]]):
        return Complaint(complaint.cause, axes[near[0]].key)
    deciding = [index for index in every if _decides(index, failing, checked)]
    own = [index for index in every if _lies_within(complaint, axes[index])]
    blamed = sorted({*own, *deciding}) or near or list(every)
    axis = axes[next((index for index in blamed if index in near), blamed[0])]
    combinations = list(dict.fromkeys(_values(axes, blamed, point) for point in failing))
    values = " or ".join(combinations[:_MOST_VALUES])
    if len(combinations) > _MOST_VALUES:
        values += f" or {len(combinations) - _MOST_VALUES} more"
    is_at_the_key = complaint.key == axis.path and not complaint.place
    return Complaint(f"with {values}: {complaint.cause if is_at_the_key else complaint}", axis.key)


def _is_a_misspelling(complaint: Complaint, axis: Axis) -> bool:
    """Whether a step of the swept path is unknown, whatever the value."""
    on_the_path = complaint.key == axis.path[: len(complaint.key)]
    return on_the_path and complaint.cause.startswith(f'unknown key "{complaint.key[-1]}"')


def _lies_within(complaint: Complaint, axis: Axis) -> bool:
    return complaint.key[: len(axis.path)] == axis.path


def _decides(index: int, failing: Sequence[Point], checked: Collection[Point]) -> bool:
    """Whether a change of this axis alone takes the fault away at some point."""

    def others(point: Point) -> Point:
        return point[:index] + point[index + 1 :]

    sound = set(checked) - set(failing)
    return not set(map(others, failing)).isdisjoint(map(others, sound))


def _values(axes: Sequence[Axis], blamed: Sequence[int], point: Point) -> str:
    typed = {axes[i].name: as_typed(axes[i].values[point[i]])[:_LONGEST_VALUE] for i in blamed}
    if len(typed) == 1:
        return next(iter(typed.values()))
    return f"({', '.join(f'{name} = {value}' for name, value in typed.items())})"
