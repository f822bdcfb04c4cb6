"""The outside torques of a run against time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ctrldesign.evidence import Channel, Trace
from ctrldesign.report.figures.canvas import SIGNALS, panels
from ctrldesign.report.figures.histories import draw, lengths, shade_eclipses
from ctrldesign.report.wording import with_unit
from ctrldesign.verification.metrics.orbit_traces import torque_channel
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.metrics.torque_budget import UNCOMMANDED, Source

_DECADES = 5  # below the largest torque
_ROUNDING = 1e-12  # N m


def drawn_sources(run: Run) -> list[Source]:
    """Pulses would hide the other curves, and are left to the histories."""
    return [
        each
        for each in (run.budget.sources if run.budget else [])
        if each.name not in (UNCOMMANDED, "thrusters") and each.peak_torque > _ROUNDING
    ]


def torques(run: Run) -> Figure:
    sources = drawn_sources(run)
    figure, ((axes,),) = panels(1, 1, 1.7, 0.1, right=1.15)
    handles = []
    for index, source in enumerate(sources):
        colour, name = SIGNALS[index % len(SIGNALS)], torque_channel(source.name)
        sizes = Trace(Channel(name, "N m", [""], log=True), lengths(run.traces[name]))
        draw(axes, run.times, sizes, colour)
        handles.append(Line2D([], [], color=colour, label=source.name))
    peaks = np.array([each.peak_torque for each in sources])
    axes.set_ylim(max(peaks.min() / 30, peaks.max() / 10**_DECADES), 2 * peaks.max())
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    shade_eclipses(axes, run)
    axes.set(xlabel=with_unit("time", run.time_unit), ylabel=with_unit("torque", "N m"))
    return figure
