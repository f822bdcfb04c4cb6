"""Rows of attitudes that are interpolated together."""

from __future__ import annotations

import math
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
    """`frame` is known only where the file names it."""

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
