"""One entry of a scenario's `targets`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ValidationInfo, WithJsonSchema, model_validator

from ctrldesign.errors import SpecError
from ctrldesign.plants.conditions import Target
from ctrldesign.plants.spacecraft.cones import Direction
from ctrldesign.simulation.targets.attitude_files.reader import read_attitudes
from ctrldesign.simulation.targets.attitude_table import AttitudeTable
from ctrldesign.simulation.targets.site import Site
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Flag, Instant, Numbers, Unit


def _from_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, Mapping | AttitudeTable):
        return value
    if not isinstance(value, str | os.PathLike):
        raise SpecError('expected a file\'s name. Give it in quotes, as in "attitudes.csv".')
    use_rates = info.data.get("use_rates") is not False
    return read_attitudes(str(value), info.context or Files(), use_rates)


class TargetEntry(Target):
    """A target that holds from `at` until the next entry's."""

    at: Instant | None = None
    """When it takes over. The first entry's is 0 unless given, and a table's is its first time."""
    rate: Annotated[Numbers, Unit("rad/s", shape=(3,))] | None = None
    """The steady rate at which the attitude then turns, in its own axes."""
    use_rates: Flag | None = None
    """With `false`, the rates in `file` are ignored."""
    file: (
        Annotated[
            AttitudeTable,
            BeforeValidator(_from_file),
            WithJsonSchema({"type": ["string", "object"]}),
        ]
        | None
    ) = None
    """In place of `attitude` and `rate`: a table of attitudes, as CSV, .xlsx, a CCSDS attitude
    ephemeris or an STK attitude file. It starts at `at`."""
    pointing: Literal["sun", "inertial"] | None = None
    """With "sun", `axis` points at the Sun. With "inertial", `attitude`, `rate` and `file` are
    relative to the GCRS. Both need an orbit with an epoch."""
    site: Site | None = None
    """In place of `pointing`: a place on the ground at which `axis` points."""
    axis: Direction | None = None
    """The body axis that points at the Sun or the site. By default the plant's `boresight`, or z."""

    @model_validator(mode="after")
    def _points_one_way(self) -> Self:
        if self.site and self.pointing:
            raise SpecError("an entry has one target. Keep this or pointing.", "site")
        if self.site or self.pointing == "sun":
            body = "site" if self.site else "Sun"
            for key in ("attitude", "rate", "file", "state"):
                if getattr(self, key) is not None:
                    cause = f"the {body} sets the attitude. Remove this, and give the `axis` that points."
                    raise SpecError(cause, key)
        elif self.axis:
            cause = (
                'this axis has nothing to point at. Add pointing = "sun" or a site, or remove it.'
            )
            raise SpecError(cause, "axis")
        return self

    @model_validator(mode="after")
    def _given_one_way(self) -> Self:
        if self.file and (self.attitude or self.rate or self.state):
            raise SpecError(
                "the table gives the attitude and its rate. Remove those, or this.", "file"
            )
        if self.use_rates is not None and not self.file:
            raise SpecError("this is about a table's rates. Add a file, or remove it.", "use_rates")
        if (
            self.file
            and self.at
            and not self.file.dated
            and 0 < self.file.start < self.at < self.file.stop
        ):
            raise SpecError(
                f"the table starts at {self.file.start:g} s, so this may delay it or cut it short. "
                "Count its times from 0, or make this its first time.",
                "at",
            )
        return self

    @property
    def start(self) -> float | None:
        timed = self.at is None and self.file and not self.file.dated
        return self.file.start if timed and self.file else self.at

    @property
    def first(self) -> Target:
        return Target(attitude=self.attitude, state=self.state)
