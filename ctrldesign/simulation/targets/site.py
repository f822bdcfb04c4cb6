"""A place on the ground, and when a vehicle can see it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Array
from ctrldesign.environment import frames
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Angle, Unit
from ctrldesign.spec.settings import Settings


class Sight(NamedTuple):
    """One row for each time."""

    line_of_sight: Array  # a unit vector to the site, in the reference frame
    elevation: Array  # of the vehicle, above the site's horizon


class Pass(NamedTuple):
    """A time in which the vehicle is above the site's horizon."""

    rises: float
    sets: float


class Site(Settings):
    """A place that turns with the Earth, on the WGS 84 ellipsoid."""

    latitude: Angle
    """Geodetic, positive north."""
    longitude: Angle
    """Positive east."""
    altitude: Annotated[float, Unit("m", least=-1e3, most=5e4)] = 0.0
    """Above the ellipsoid."""

    @model_validator(mode="after")
    def _on_the_globe(self) -> Self:
        if abs(self.latitude) > math.pi / 2:
            cause = "a latitude is from -90 to 90 deg. Check that it is not the longitude."
            raise SpecError(cause, "latitude")
        if abs(self.longitude) > math.tau:
            raise SpecError("a longitude is from -360 to 360 deg. Check its unit.", "longitude")
        return self

    def seen_from(self, ephemeris: Ephemeris, times: Array) -> Sight:
        import erfa

        place = erfa.gd2gc(erfa.WGS84, self.longitude, self.latitude, self.altitude)
        zenith = erfa.s2c(self.longitude, self.latitude)
        axes = frames.to_the_earth(ephemeris, times)
        line = place @ axes + [0, 0, ephemeris.radius]
        line /= np.linalg.norm(line, axis=1, keepdims=True)
        return Sight(line, -np.arcsin(np.sum(zenith @ axes * line, axis=1).clip(-1, 1)))

    def passes(self, ephemeris: Ephemeris, instants: Iterable[Array]) -> list[Pass]:
        """Within these blocks of times, each of which begins where the last ends."""
        edges = list[float]()
        for index, times in enumerate(instants):
            elevation = self.seen_from(ephemeris, times).elevation
            if index == 0 and elevation[0] > 0:
                edges.append(float(times[0]))
            k = np.flatnonzero(np.diff(elevation > 0))
            shares = elevation[k] / (elevation[k] - elevation[k + 1])
            edges += (times[k] + shares * (times[k + 1] - times[k])).tolist()
        if len(edges) % 2:
            edges.append(float(times[-1]))
        return list(map(Pass, edges[::2], edges[1::2]))
