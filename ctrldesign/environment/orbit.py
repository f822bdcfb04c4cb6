"""The [plant.orbit] table."""

from __future__ import annotations

import datetime as dt
import math
import re
from contextlib import suppress
from typing import Annotated, Any, Self

from pydantic import (
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from ctrldesign.environment import atmosphere, earth, magnetic_field
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.errors import SpecError
from ctrldesign.spec import units
from ctrldesign.spec.quantities import Angle, Unit
from ctrldesign.spec.settings import Settings

NEEDS_AN_EPOCH = (
    "needs an orbit that has a date. Give [plant.orbit] altitude, inclination and epoch, as in "
    '"550 km", "97.6 deg" and 2027-03-20T12:00:00Z.'
)
_DATED_KEYS = ("ascending_node", "local_time", "argument_of_latitude", "solar_activity")
_FURTHEST = 1e8  # m: beyond this altitude neither the IGRF nor an orbit round the Earth alone holds


def _instant(value: Any) -> dt.datetime:
    with suppress(ValueError, OverflowError):
        # Python would read the zone of 2027-03-20+02:00 as a time of day.
        if isinstance(value, str) and not re.fullmatch(r"[\d-]{8,10}[-+][\d:]+", value.strip()):
            value = dt.datetime.fromisoformat(value.strip().upper().removesuffix("UTC").strip())
        if isinstance(value, dt.datetime):
            return value.astimezone(dt.UTC) if value.tzinfo else value.replace(tzinfo=dt.UTC)
        if isinstance(value, dt.date):
            return dt.datetime.combine(value, dt.time(), dt.UTC)
    raise SpecError("expected a date and a time, as in 2027-03-20T12:00:00Z.")


def _time_of_day(value: Any) -> dt.time:
    with suppress(ValueError):
        if isinstance(value, str) and re.fullmatch(r"\d?\d:\d\d(:\d\d(\.\d+)?)?", value.strip()):
            value = dt.time.fromisoformat(re.sub(r"^(?=\d:)", "0", value.strip()))
        if isinstance(value, dt.time) and value.tzinfo is None:
            return value
    raise SpecError('expected a time of day from "00:00" to "23:59", as in "10:30".')


_AS_TEXT = PlainSerializer(lambda value: value.isoformat()), WithJsonSchema({"type": "string"})
_Epoch = Annotated[dt.datetime, PlainValidator(_instant), *_AS_TEXT]
_TimeOfDay = Annotated[dt.time, PlainValidator(_time_of_day), *_AS_TEXT]


class Orbit(Settings):
    """A circular orbit. The reference frame has x along the velocity and z to the nadir.

    With `inclination` and `epoch` there is a Sun, a magnetic field and an atmosphere.
    """

    altitude: Annotated[float, Unit("m", least=1e5)] | None = None
    """Above the Earth's equator: at most 100,000 km with `epoch`, and 1,000 km with drag."""
    period: Annotated[float, Unit("s", least=600)] | None = None
    """In place of `altitude`. Without `epoch`, any central body will do."""
    inclination: Annotated[float, Unit("rad", least=0, most=math.pi)] | None = None
    """To the GCRS equator."""
    epoch: _Epoch | None = None
    """When t is zero, from 1900 to 2029, as in 2027-03-20T12:00:00Z. By default it is UTC. An orbit
    then needs at least 40 samples."""
    ascending_node: Angle | None = None
    """Angles at the epoch. By default, zero."""
    local_time: _TimeOfDay | None = None
    """In place of `ascending_node`: the mean solar time there, as in "10:30"."""
    argument_of_latitude: Angle | None = None
    """Angles at the epoch. By default, zero."""
    solar_activity: atmosphere.Activity | None = None
    """Sets the air's density. By default, "mean"."""

    @field_validator("period", mode="before")
    @classmethod
    def _not_in_orbits(cls, period: Any) -> Any:
        if units.is_in_orbits(period):
            raise SpecError('this says how long an orbit is. Give a time, such as "95 min".')
        return period

    @model_validator(mode="after")
    def _given_one_way(self) -> Self:
        if (self.altitude is None) == (self.period is None):
            raise SpecError('give either altitude, such as "700 km", or period.')
        if self.ascending_node is not None and self.local_time is not None:
            raise SpecError("the node is given twice. Keep this or ascending_node.", "local_time")
        if self.epoch is not None:
            self._check_with_an_epoch(self.epoch)
            return self
        for key in ("inclination", *_DATED_KEYS):
            if getattr(self, key) is not None:
                cause = "this needs a date. Add one, as in epoch = 2027-03-20T12:00:00Z."
                raise SpecError(cause, key)
        return self

    def _check_with_an_epoch(self, epoch: dt.datetime) -> None:
        if self.inclination is None:
            cause = (
                'the field and the Sun need the orbit\'s plane. Add inclination, as in "97.6 deg".'
            )
            raise SpecError(cause, "epoch")
        first, last = magnetic_field.FIRST_YEAR, magnetic_field.LAST_YEAR
        if not first <= epoch.year < last:
            raise SpecError(
                f"the magnetic field model, IGRF-14, holds from {first} to the end of {last - 1}. Give "
                "the same day of a year within these, which has the same Sun.",
                "epoch",
            )
        if not 1e5 <= self.height <= _FURTHEST:
            raise SpecError(
                f"this is an orbit at {self.height / 1e3:.6g} km above the Earth, and the environment "
                f"holds from 100 to {_FURTHEST / 1e3:.0f} km. Change it, or remove the epoch.",
                "altitude" if self.period is None else "period",
            )

    @property
    def rate(self) -> float:
        if self.period is not None:
            return 2 * math.pi / self.period
        return math.sqrt(earth.GRAVITY / (earth.RADIUS + (self.altitude or 0.0)) ** 3)

    @property
    def height(self) -> float:
        """The altitude, or that at which an orbit of the Earth has the period."""
        return self.altitude or (earth.GRAVITY / self.rate**2) ** (1 / 3) - earth.RADIUS

    def ephemeris(self) -> Ephemeris | None:
        if self.epoch is None or self.inclination is None:
            return None
        node = self.ascending_node or 0.0
        if self.local_time is not None:
            node = _node_at(self.local_time, self.epoch)
        return Ephemeris(
            self.epoch.timestamp(),
            earth.RADIUS + self.height,
            self.inclination,
            node,
            self.argument_of_latitude or 0.0,
            atmosphere.density(self.height, self.solar_activity or "mean"),
        )


def _node_at(local_time: dt.time, epoch: dt.datetime) -> float:
    """The right ascension of the meridian on which it is then this mean solar time."""
    ahead = dt.datetime.combine(epoch.date(), local_time, dt.UTC) - epoch
    longitude = 2 * math.pi * ahead.total_seconds() / earth.DAY
    x, y, _ = earth.orientation(epoch).T @ [math.cos(longitude), math.sin(longitude), 0]
    return math.atan2(y, x)
