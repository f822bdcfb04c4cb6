"""A table of attitudes, as it was read from a file, and its motion at any time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictStr, model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.table_motion import TableMotion, motions_of
from ctrldesign.simulation.targets.table_segment import SAME_TIME, TableSegment
from ctrldesign.spec import limits
from ctrldesign.spec.settings import Settings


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

    @cached_property
    def motions(self) -> list[TableMotion]:
        """Kept, since every run asks for its timeline and each joint must be looked at."""
        return motions_of(self.segments)
