"""The path of a body axis across the sky, among its cones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.environment import frames
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.report.figures.canvas import controller_legend, panels, tick
from ctrldesign.verification.metrics.runs import Run

_POINTS = 500  # along a path, unless it is very long
_LONGEST_STEP = 2.0  # deg
_GRID = 120  # points each way, on which the cones are drawn
_BORDER = 8.0  # deg
_SUN = np.array([1.0, 0.0, 0.0])  # at zero longitude and latitude


def sky(
    cases: Mapping[str, Sequence[Run]],
    axis: Array,
    cones: Sequence[Edge],
    palette: Mapping[str, str],
    round_the_sun: Ephemeris | None = None,
) -> Figure:
    """One panel a case, in the reference frame's longitude and latitude.

    Given the orbit, they are ecliptic ones instead, with the Sun at zero.
    """
    cones = [replace(each, fixed_pole=each.pole_for(_SUN)) for each in cones]
    columns = min(len(cases), 2 if len(cases) == 4 else 3)
    figure, grid = panels(
        math.ceil(len(cases) / columns), columns, 2.2 if columns == 1 else 1.4, 0.4, gap=0.55
    )
    for index, (axes, (title, runs)) in enumerate(zip(grid.flat, cases.items(), strict=False)):
        paths = {run.controller: _path(run, axis, round_the_sun) for run in runs}
        for run in runs:
            axes.plot(*_as_drawn(paths[run.controller]).T, color=palette[run.controller])
        first = paths[runs[0].controller]
        ends = [int(np.searchsorted(runs[0].times, each.at)) - 1 for each in runs[0].targets[1:]]
        for name, row in [
            ("start", 0),
            *((str(n), row) for n, row in enumerate([*ends, -1], start=1)),
        ]:
            axes.plot(*first[row], "ko", markersize=2.5)
            label = name if ends or not row else "end"
            axes.annotate(
                label,
                tuple(first[row]),
                (3, 3 if row else -8),
                textcoords="offset points",
                fontsize=6.5,
            )
        _draw_cones(axes, np.vstack(list(paths.values())), cones)
        axes.set_title(title, loc="left")
        axes.set(xlabel="Longitude, deg", ylabel="Latitude, deg" if index % columns == 0 else "")
    for axes in grid.flat[len(cases) :]:
        axes.remove()
    handles = [Line2D([], [], color=colour) for colour in palette.values()]
    controller_legend(figure, handles, list(palette))
    return figure


def _path(run: Run, axis: Array, round_the_sun: Ephemeris | None) -> Array:
    directions = Rotation.from_quat(run["q"]).apply(axis)
    if round_the_sun is None:
        return _on_the_map(directions)
    inertial = frames.reference(round_the_sun, run.times).apply(directions)
    west, south, sunward = frames.sunward(round_the_sun, run.times).apply(inertial, inverse=True).T
    return _on_the_map(np.column_stack([sunward, -west, -south]))


def _on_the_map(directions: Array) -> Array:
    x, y, z = directions.T
    longitudes = np.unwrap(np.arctan2(y, x))
    if np.ptp(longitudes) > math.tau:  # as when it goes round once an orbit
        longitudes = np.arctan2(y, x)
    return np.degrees(np.column_stack([longitudes, np.arctan2(z, np.hypot(x, y))]))


def _as_drawn(path: Array) -> Array:
    """Thinned by distance, so that a short slew in a long run cuts no corner. It breaks at the edge."""
    steps = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1)
    leaves_the_map = abs(np.diff(path[:, 0], prepend=path[0, 0])) > 180
    length = np.cumsum(np.where(leaves_the_map, 0, steps))
    spacing = min(length[-1] / _POINTS, _LONGEST_STEP) or _LONGEST_STEP
    is_kept = (np.diff(length // spacing, prepend=-1) > 0) | leaves_the_map
    is_kept[-1] = True
    return np.insert(path[is_kept], np.flatnonzero(leaves_the_map[is_kept]), np.nan, axis=0)


def _draw_cones(axes: Axes, points: Array, cones: Sequence[Edge]) -> None:
    """The view takes in the paths, and the centre of each cone that they come near."""
    middle, centres = points.mean(axis=0), {}
    for each in cones:
        centre = _on_the_map(each.pole[None])[0]
        centre[0] += 360 * round((middle[0] - centre[0]) / 360)
        if np.linalg.norm(points - centre, axis=1).min() < math.degrees(each.angle) + 30:
            centres[each.name] = centre
    seen = np.vstack([points, *centres.values()])
    half, middle = np.ptp(seen, axis=0) * 0.55 + _BORDER, (seen.min(axis=0) + seen.max(axis=0)) / 2
    shape = np.array(axes.get_position().size) * axes.figure.bbox.size
    half = shape * (half / shape).max()
    longitudes = np.linspace(middle[0] - half[0], middle[0] + half[0], _GRID)
    latitudes = np.linspace(max(middle[1] - half[1], -90), min(middle[1] + half[1], 90), _GRID)
    a, b = np.radians(np.meshgrid(longitudes, latitudes))
    directions = np.stack([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)], axis=-1)
    for each in cones:
        if (spare := each.clearance_of(directions)).min() < 0 < spare.max():
            axes.contourf(longitudes, latitudes, spare, [-4, 0], colors=["#F8D7D4"], zorder=0.5)
            axes.contour(longitudes, latitudes, spare, [0], colors=["#B00020"], linewidths=0.5)
    for name, centre in centres.items():
        axes.text(
            centre[0],
            centre[1],
            name,
            ha="center",
            va="center",
            fontsize=6.5,
            color="#B00020",
            clip_on=True,
        )
    axes.set(xlim=longitudes[[0, -1]], ylim=latitudes[[0, -1]])
    for each_axis in (axes.xaxis, axes.yaxis):
        each_axis.set_major_locator(MaxNLocator(5))
        each_axis.set_major_formatter(FuncFormatter(tick))
