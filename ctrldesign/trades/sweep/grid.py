"""The points of a sweep, each as the study that its values make when they are typed into the spec."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ctrldesign.errors import Complaint, Key, SpecError, under
from ctrldesign.spec.files import Files
from ctrldesign.spec.ranges import put
from ctrldesign.trades.sweep.axes import Axis
from ctrldesign.verification.requirements.study import Study

Point: TypeAlias = tuple[int, ...]  # for each axis, the place of its value


class ReadOnce(Files):
    """Every point sees a data file as it was when it was checked, even on another machine."""

    def read(self, name: str, most: int | None = None) -> bytes:
        return self.contents[name] if name in self.contents else super().read(name, most)


@dataclass(frozen=True)
class Grid:
    """All that a worker needs. `tables` is the spec as typed, and `plain` is what it reads into."""

    tables: Mapping[str, Any]
    plain: Study
    axes: Sequence[Axis]
    files: ReadOnce

    def points(self) -> list[Point]:
        """The last axis varies fastest."""
        return list(itertools.product(*(range(len(axis.values)) for axis in self.axes)))

    def study(self, point: Point) -> Study:
        """Defaults are filled in only afterwards, since they may depend on a swept value."""
        tables, found = copy.deepcopy(dict(self.tables)), list[Complaint]()
        for axis, place in zip(self.axes, point, strict=True):
            with under(*axis.key, collect=found):
                _write_out(tables, axis.path, self.plain)
                put(tables, axis.path, copy.deepcopy(axis.values[place]), {})
        if found:
            raise SpecError(found)
        return Study.read(tables, self.files)


def setting_at(node: Any, step: str | int) -> Any:
    """One step into settings that have been read, or None if there is nothing there."""
    if isinstance(node, dict):
        return node.get(step)
    if isinstance(node, list):
        return node[step] if isinstance(step, int) and step < len(node) else None
    return getattr(node, str(step)) if step in getattr(type(node), "model_fields", ()) else None


def _write_out(node: Any, path: Key, read: Any) -> None:
    """Turns a short form on the way, as in guidance = "smooth", into the table that it stands for."""
    for step in path[:-1]:
        read = setting_at(read, step)
        if isinstance(node, dict) and hasattr(read, "as_table"):
            kind = setting_at(read, "kind")
            if node.get(step) is True or node.get(step, kind) == kind:
                node[step] = {} if kind is None else {"kind": kind}
        node = setting_at(node, step)
