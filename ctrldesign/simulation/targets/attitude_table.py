"""A table of attitudes, as it was read from a file, and its motion at any time."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, StrictStr, model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets import row_checks
from ctrldesign.simulation.targets.interpolation import (
    CubicHermite,
    Interpolant,
    Linear,
    Polynomial,
    Spline,
)
from ctrldesign.spec import limits
from ctrldesign.spec.settings import Settings

Frame: TypeAlias = Literal["inertial", "orbit"]
Method: TypeAlias = Literal["spline", "linear", "lagrange", "hermite"]
SAME_TIME = 1e-6  # s


def _rows_of(*width: int) -> tuple[PlainValidator, PlainSerializer]:
    """An array, since a list of a day's rows takes ten times the memory."""

    def read(value: Any) -> Array:
        try:
            rows = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            rows = np.array(math.nan)
        if not rows.ndim or rows.shape[1:] != width or not np.isfinite(rows).all():
            each = f"lists of {width[0]} numbers" if width else "numbers"
            raise SpecError(f"expected a list of {each}. Give one for each row.")
        return rows

    return PlainValidator(read), PlainSerializer(lambda rows: rows.tolist())


_COLUMN, _THREE_COLUMNS, _FOUR_COLUMNS = _rows_of(), _rows_of(3), _rows_of(4)


class TableSegment(Settings):
    """Rows that are interpolated together. `frame` is known only where the file names it."""

    times: Annotated[Array, *_COLUMN]
    quaternions: Annotated[Array, *_FOUR_COLUMNS]
    rates: Annotated[Array, *_THREE_COLUMNS] | None = None  # in the body's axes
    useable: tuple[float, float] | None = None  # rows outside these times only help to interpolate
    method: Method = "spline"
    degree: Annotated[int, Field(ge=1, le=limits.INTERPOLATION_DEGREE)] = 3
    frame: Frame | None = None
    frame_name: StrictStr | None = None

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        if len(self.times) != len(self.quaternions):
            raise SpecError("there must be one quaternion for each time.", "quaternions")
        if (self.rates is None) == (self.method == "hermite"):
            raise SpecError('rates go with method = "hermite". Give both, or neither.', "rates")
        row_checks.require_rows(self.times, self.quaternions)
        if not self.times[0] <= self.start < self.stop <= self.times[-1]:
            raise SpecError("give a start and a later stop, within the rows' times.", "useable")
        if self.rates is None:
            require_a_way(self.times, self.quaternions, self.method, self.start, self.stop)
        elif len(self.rates) != len(self.times):
            raise SpecError("there must be one rate for each time.", "rates")
        elif found := row_checks.agreement(self.times, self.quaternions, self.rates).contradiction:
            raise SpecError(f"{found} Correct them.", "rates")
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TableSegment) and all(
            np.array_equal(getattr(self, key), getattr(other, key))
            for key in TableSegment.model_fields
        )

    @property
    def start(self) -> float:
        return self.useable[0] if self.useable else float(self.times[0])

    @property
    def stop(self) -> float:
        return self.useable[1] if self.useable else float(self.times[-1])

    @cached_property
    def interpolant(self) -> Interpolant:
        """Its times count from `start`."""
        rows = self.times - self.start, self.quaternions
        if self.method == "spline":
            return Spline(*rows)
        if self.method == "linear":
            return Linear(*rows)
        if self.rates is not None and self.degree < 5:
            return CubicHermite(*rows, self.rates)
        return Polynomial(*rows, self.rates, self.degree)

    def rests_before(self, following: TableSegment) -> bool:
        """Whether more lies between the two than a few of its own rows would."""
        last_step = self.times[-1] - self.times[-2]
        return bool(following.start - self.stop > row_checks.GAP * last_step + SAME_TIME)


def require_a_way(
    times: Array, quaternions: Array, method: Method, start: float, stop: float
) -> None:
    """Between rows that have no rates."""
    if method != "linear":
        row_checks.require_no_gap(times, start, stop)
    row_checks.require_short_turns(quaternions)


class AttitudeTable(Settings):
    """What was read from a file. A table of one segment may give that segment's keys itself."""

    name: StrictStr
    segments: Annotated[list[TableSegment], Field(min_length=1, max_length=limits.TABLE_SEGMENTS)]
    dated: bool = False  # if so, its times only space its rows
    first_date: dt.datetime | None = None  # in UTC, of its first useable instant
    ignored: list[StrictStr] = []  # keys and columns that say nothing of the attitude
    warnings: list[StrictStr] = []  # what may make the target other than its writer meant

    @model_validator(mode="before")
    @classmethod
    def _of_one_segment(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or "segments" in table:
            return table
        own = {key: value for key, value in table.items() if key not in TableSegment.model_fields}
        return own | {"segments": [{key: table[key] for key in table if key not in own}]}

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for index in range(1, len(self.segments)):
            if self.segments[index].start < self.segments[index - 1].stop - SAME_TIME:
                cause = "this starts before the one before it stops. Put them in order of time."
                raise SpecError(cause, "segments", index)
        return self

    @property
    def times(self) -> Array:
        """Of every row."""
        return np.concatenate([each.times for each in self.segments])

    @property
    def start(self) -> float:
        return self.segments[0].start

    @property
    def stop(self) -> float:
        return self.segments[-1].stop
