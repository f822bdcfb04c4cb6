"""A table of times and quaternions, and what makes one fit to be followed."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import StrictStr, model_validator
from scipy.spatial.transform import Rotation, RotationSpline

from ctrldesign.errors import SpecError
from ctrldesign.spec.settings import Settings

Frame: TypeAlias = Literal["inertial", "orbit"]
_LENGTH = 2e-3  # by which a quaternion that is rounded to three digits may miss 1
_GAP = 3.0  # a step this many times those on both sides of it is a gap
_NEIGHBOURS = 5  # steps on each side that it is compared with
_LARGEST_TURN = math.radians(120)  # between two rows: near half a turn, either way may be meant
_EPOCH = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))[T ](\d\d):(\d\d):(\d\d(?:[.,]\d*)?) ?(?:Z|UTC|([-+]\d\d):?(\d\d))?"
)


class Row(NamedTuple):
    line: int
    time: float
    quaternion: Sequence[float]


class AttitudeTable(Settings):
    """What was read from a file. `frame` is known only where the file names it."""

    name: StrictStr
    times: list[float]
    quaternions: list[tuple[float, float, float, float]]
    dated: bool = False  # if so, the times count from the first row's date
    frame: Frame | None = None
    frame_name: StrictStr | None = None

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        if len(self.times) != len(self.quaternions):
            raise SpecError("there must be one quaternion for each time.", "quaternions")
        rows = [
            Row(i + 1, *each)
            for i, each in enumerate(zip(self.times, self.quaternions, strict=True))
        ]
        require_sound(rows, lambda line, cause: SpecError(f"row {line}: {cause}"))
        return self

    @cached_property
    def spline(self) -> RotationSpline:
        """From the first row's time on. Its rate and acceleration are continuous."""
        times, turns = np.array(self.times) - self.times[0], Rotation.from_quat(self.quaternions)
        if len(times) > 2:
            # SciPy takes an end's rate to be its interval's mean. A close row beyond gives the true one.
            ends = []
            for rows in (slice(3), slice(-1, -4, -1)):
                spans, near = np.diff(times[rows]), turns[rows]
                means = (near[:-1].inv() * near[1:]).as_rotvec() / spans[:, None]
                rate, step = (
                    means[0] + (means[0] - means[1]) * spans[0] / spans.sum(),
                    -1e-3 * spans[0],
                )
                rate += (means[0] - means[1]) * -step / spans.sum()
                ends.append((times[rows][0] + step, near[0] * Rotation.from_rotvec(step * rate)))
            times = np.r_[ends[0][0], times, ends[1][0]]
            turns = Rotation.concatenate([ends[0][1], turns, ends[1][1]])
        return RotationSpline(times, turns)


def require_sound(rows: Sequence[Row], error: Callable[[int, str], SpecError]) -> None:
    """`error` makes the message for a line."""
    if len(rows) < 2:
        raise error(
            rows[0].line if rows else 1, "a table needs two rows or more. For one, give `attitude`."
        )
    quaternions, spans = (
        np.array([row.quaternion for row in rows]),
        np.diff([row.time for row in rows]),
    )
    lengths = np.linalg.norm(quaternions, axis=1)
    for i in np.flatnonzero(~(abs(lengths - 1) <= _LENGTH)).tolist():
        cause = f"a quaternion has length 1, and this one has {lengths[i]:.4g}."
        raise error(rows[i].line, f"{cause} Check the row and the columns, or normalise it.")
    for i in np.flatnonzero(~(spans > 0)).tolist():
        order = "the same as" if spans[i] == 0 else f"{-spans[i]:.6g} s before"
        raise error(
            rows[i + 1].line,
            f"this time is {order} the row above's. Sort the rows, with each time once.",
        )
    for i in np.flatnonzero(spans > _GAP * spans.min()).tolist():
        sides = [spans[max(i - _NEIGHBOURS, 0) : i], spans[i + 1 : i + 1 + _NEIGHBOURS]]
        usual = max(float(np.median(each)) for each in sides if each.size)
        if spans[i] > _GAP * usual * (1 + 1e-6):
            raise error(
                rows[i + 1].line,
                f"there is a gap of {spans[i]:.6g} s before this row, where the others are {usual:.3g} s "
                "apart. Fill it, or split the table into two entries.",
            )
    closeness = abs(np.sum(quaternions[1:] * quaternions[:-1], axis=1))
    for i in np.flatnonzero(closeness < math.cos(_LARGEST_TURN / 2) - _LENGTH).tolist():
        angle = math.degrees(2 * math.acos(closeness[i]))
        cause = f"the attitude turns by {angle:.0f} deg from the row above, so the way between is unknown."
        raise error(rows[i + 1].line, f"{cause} Add rows, or split the table into two entries.")


def epoch(text: str) -> tuple[int, float] | None:
    """An ISO 8601 or CCSDS date and time, as a day's number and the seconds of that day."""
    if not (found := _EPOCH.fullmatch(text.strip())):
        return None
    year, month, day, of_year, hour, minute = (int(each or 1) for each in found.groups()[:6])
    second = float(found[7].replace(",", "."))
    try:
        date = dt.datetime(year, month, day, hour, minute, int(second)) + dt.timedelta(of_year - 1)
    except (ValueError, OverflowError):
        raise SpecError(
            f'"{text[:40]}" is no date, or is a leap second. Correct it, or use TAI.'
        ) from None
    zone = (
        (abs(int(found[8])) * 60 + int(found[9])) * (-60 if found[8][0] == "-" else 60)
        if found[8]
        else 0
    )
    return date.toordinal(), 3600 * hour + 60 * minute + second - zone


def seconds_between(first: tuple[int, float], second: tuple[int, float]) -> float:
    return 86400 * (second[0] - first[0]) + (second[1] - first[1])
