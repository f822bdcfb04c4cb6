"""Fuzzy sets and rule tables as a spec gives them, and the inference on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeAlias

import casadi as ca
import numpy as np
from pydantic import BeforeValidator, Field, StrictStr, model_validator

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.spec.quantities import Name, Numbers, Unit
from ctrldesign.spec.settings import Settings, unknown
from ctrldesign.symbolic.algebra import clip

Signal: TypeAlias = Literal["error", "rate", "time", "tip_deflection"]
_OneOrMore = Annotated[
    list[Name], Field(min_length=1), BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
]
_MOST_SETS = 15


class Partition(Settings):
    """Triangles that each fall to zero at their neighbours' centres. The outer two stay at one."""

    sets: Annotated[list[Name], Field(min_length=2, max_length=_MOST_SETS)]
    """Their names, by rising centre."""
    centres: Numbers

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if len(set(self.sets)) < len(self.sets):
            raise SpecError("two sets have the same name. Rename one.", "sets")
        if len(self.centres) != len(self.sets):
            cause = (
                f"there are {len(self.centres)} centres for {len(self.sets)} sets. Give one each."
            )
            raise SpecError(cause, "centres")
        if any(high <= low for low, high in pairwise(self.centres)):
            raise SpecError("each centre must lie above the one before. Reorder them.", "centres")
        return self


class ErrorSets(Partition):
    """Sets on the angle from the target to the body, about the axis."""

    centres: Annotated[Numbers, Unit("rad", shape=(None,))]
    """Where each set is one. The angle wraps half a turn from their middle."""


class RateSets(Partition):
    """Sets on the body rate about the axis, less the reference's."""

    centres: Annotated[Numbers, Unit("rad/s", shape=(None,))]
    """Where each set is one."""


class TimeSets(Partition):
    """Sets on the time since the target, the plan or the actuators' health last changed."""

    centres: Annotated[Numbers, Unit("s", shape=(None,))]
    """Where each set is one."""


class TipSets(Partition):
    """Sets on the deflection that the first tip sensor measures."""

    centres: Annotated[Numbers, Unit("m", shape=(None,))]
    """Where each set is one."""


class Inputs(Settings):
    """What the rules read."""

    error: ErrorSets | None = None
    """The attitude error."""
    rate: RateSets | None = None
    """The rate error."""
    time: TimeSets | None = None
    """The time into the manoeuvre."""
    tip_deflection: TipSets | None = None
    """It needs a `tip_sensor`."""

    def given(self) -> dict[str, Partition]:
        return {name: sets for name, sets in self if sets is not None}


class RuleTable(Settings):
    """A cell's level applies where its row's set, its column's set and `when` hold."""

    rows: Signal
    """The inputs whose sets these follow. Without `columns`, a row has one entry."""
    columns: Signal | None = None
    """The inputs whose sets these follow. Without `columns`, a row has one entry."""
    when: dict[Signal, _OneOrMore] = {}
    """The other inputs' sets in which it applies. By default, all."""
    table: list[StrictStr]
    """Rows of levels or zeros, such as "H L 0 -L -H"."""

    def cells(self, inputs: Mapping[str, Partition], levels: Mapping[str, float]) -> Array:
        """The output at every combination of sets, and NaN where this table says nothing."""
        named = [("rows", self.rows), ("columns", self.columns), *(("when", n) for n in self.when)]
        used = [name for _, name in named if name]
        for key, name in named:
            if name and name not in inputs:
                raise SpecError(f'there are no sets for "{name}". Add them under inputs.', key)
            if name and used.count(name) > 1:
                raise SpecError(f'this table reads "{name}" twice. Use it once.', key)
        for name, wanted in self.when.items():
            for each in set(wanted) - set(inputs[name].sets):
                raise SpecError(unknown("set", each, inputs[name].sets), "when", name)
        values = self._values(inputs, levels)
        cells = np.full([len(each.sets) for each in inputs.values()], np.nan)
        for index in np.ndindex(cells.shape):
            at = dict(zip(inputs, index, strict=True))
            if all(inputs[name].sets[at[name]] in sets for name, sets in self.when.items()):
                cells[index] = values[at[self.rows]][at[self.columns] if self.columns else 0]
        return cells

    def _values(self, inputs: Mapping[str, Partition], levels: Mapping[str, float]) -> Array:
        known = {"0": 0.0, **levels, **{f"-{name}": -level for name, level in levels.items()}}
        height, width = (len(inputs[n].sets) if n else 1 for n in (self.rows, self.columns))
        if len(self.table) != height:
            cause = f'there are {len(self.table)} rows for {height} sets of "{self.rows}". Give one each.'
            raise SpecError(cause, "table")
        rows = [line.split() for line in self.table]
        for number, words in enumerate(rows):
            if len(words) != width:
                cause = f"this row has {len(words)} entries. Give {width}, with spaces between."
                raise SpecError(cause, "table", number)
            for word in set(words) - set(known):
                raise SpecError(unknown("level", word, known), "table", number)
        return np.array([[known[word] for word in words] for words in rows])


@dataclass(frozen=True)
class RuleBase:
    """`outputs` has one axis for each input, in the order of `centres`, and one entry a rule."""

    centres: Mapping[str, Sequence[float]]
    outputs: Array

    @classmethod
    def written(
        cls, inputs: Inputs, levels: Mapping[str, float], tables: Sequence[RuleTable]
    ) -> RuleBase:
        """Raises SpecError unless exactly one rule covers each combination of sets."""
        given, layers = inputs.given(), []
        for index, table in enumerate(tables):
            with under("rules", index):
                layers.append(table.cells(given, levels))
        counts = np.isfinite(layers).sum(axis=0)
        for index in np.argwhere(counts != 1)[:1]:
            case = " and ".join(
                f"{name} is {given[name].sets[i]}" for name, i in zip(given, index, strict=True)
            )
            raise SpecError(
                f"{counts[tuple(index)]} rules apply when {case}. Set each table's `when` so that "
                "exactly one does.",
                "rules",
            )
        return cls({name: each.centres for name, each in given.items()}, np.nansum(layers, axis=0))

    def infer(self, signals: Mapping[str, Expr]) -> Expr:
        """Product inference and the weighted mean. The rules' strengths add up to one."""
        output = ca.DM(self.outputs.ravel())
        for name, centres in reversed(list(self.centres.items())):
            output = ca.reshape(output, len(centres), -1).T @ memberships(signals[name], centres)
        return output


def memberships(value: Expr, centres: Sequence[float]) -> Expr:
    passed = [clip((value - low) / (high - low), 0, 1) for low, high in pairwise(centres)]
    return ca.vertcat(1, *passed) - ca.vertcat(*passed, 0)
