"""From a linear loop to its figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from ctrldesign.analysis.break_points import Break, Place, breaks
from ctrldesign.analysis.critical_errors import Critical, critical_delay, critical_gain
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_figures import AT_A_BREAK, FIGURES, LoopFigures
from ctrldesign.analysis.loop_norm import gamma
from ctrldesign.analysis.loop_shape import Figure, crossover_frequency
from ctrldesign.analysis.mode_peaks import mode_attenuation, mode_peaks
from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.analysis.witness import Witness
from ctrldesign.evidence import Scaling
from ctrldesign.methods.base.method import Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.broken_loops import Margins, margins, phase_crossovers
from ctrldesign.synthesis.charts import ShownLoop
from ctrldesign.synthesis.frequency_response import Response

OF_THE_SENSITIVITY: dict[str, Callable[[Response], float]] = {
    "disk_margin": lambda sensitivity: 1 / sensitivity.peak(less=0.5),
    "peak_sensitivity": lambda sensitivity: sensitivity.peak(),
    "peak_complementary_sensitivity": lambda sensitivity: sensitivity.peak(less=1.0),
}
_UNSHOWN = "the simulator's sample does not bear out the margin of the linearised loop at {}"
_NOT_SMOOTH = (
    "the simulator's sample does not bear out the linearised loop, as when a dead zone, a root "
    "or a constraint puts a corner at the state of rest"
)


class RoughMargins(NamedTuple):
    """Good enough to choose a default by, and never printed."""

    gain: float
    disk: float


class _AtAPlace(NamedTuple):
    broken: Break
    found: Margins
    margins: dict[str, Figure]


def no_figures(norm: Norm | None) -> dict[str, float | None]:
    return dict.fromkeys(name for name in FIGURES if norm or name != "gamma")


def rough_margins(loop: LinearLoop) -> RoughMargins:
    """From the frequency response alone, and with no witness. They are zero for an unstable loop."""
    if loop.grows:
        return RoughMargins(0.0, 0.0)
    ways = (each for each in breaks(loop, loop.sensitivity).values() if isinstance(each, Break))
    gain = min(Margins(phase_crossovers(each.loops)).gain for each in ways)
    return RoughMargins(gain, OF_THE_SENSITIVITY["disk_margin"](loop.sensitivity))


def decay_rate(loop: LinearLoop) -> float:
    return float(-loop.poles.real.max(initial=-700 / loop.sample_time))


def figures_of(loop: LinearLoop, norm: Norm | None, seen: Plant) -> LoopFigures:
    """`seen` is the true plant as the law sees it."""
    dt, resting, sensitivity = loop.sample_time, loop.plant, loop.sensitivity
    decay, ways = decay_rate(loop), breaks(loop, sensitivity)
    unstable = LoopFigures(
        False,
        no_figures(norm) | {"decay_rate": decay},
        resting.notes,
        loop.poles,
        sensitivity,
        scaling=_scaling(resting.plant),
        leaves_out_motion=resting.leaves_out_motion,
        offset=resting.point.offset,
        modes=mode_peaks(loop, ways),
    )
    if loop.grows:
        if not (resting.growing or Witness(loop).confirms_growth()):
            return unstable.withdrawn(_NOT_SMOOTH)
        actuators = ways["actuators"]
        assert isinstance(actuators, Break)
        return replace(unstable, shown=_loops(actuators))
    places = _at_each_place(loop, ways)
    if all(each.margins["gain_margin"].value is None for each in places.values()):
        return unstable.withdrawn(_NOT_SMOOTH)
    of_the_shape = {
        "crossover_frequency": crossover_frequency(loop, ways),
        "mode_attenuation": mode_attenuation(unstable.modes),
    }
    figures = no_figures(norm) | {"decay_rate": decay if decay * dt > GROWTH else 0.0}
    figures |= {name: of(sensitivity) for name, of in OF_THE_SENSITIVITY.items()}
    figures |= {name: each.value for name, each in of_the_shape.items()}
    if not unstable.modes:
        del figures["mode_attenuation"]
    for name in AT_A_BREAK:
        values = [each.margins[name].value for each in places.values()]
        figures[name] = None if None in values else min(each or 0.0 for each in values)
    if norm:
        figures["gamma"] = gamma(loop, norm, seen)
    by_place = {
        place: dict.fromkeys(AT_A_BREAK, Figure(None, way))
        if isinstance(way, str)
        else places[place].margins
        for place, way in ways.items()
    }
    found = replace(unstable, stable=True, figures=figures, margins=by_place)
    found = replace(found, set_by={name: each.where for name, each in of_the_shape.items()})
    return replace(
        found,
        shown=list(_shown(found, places)),
        rejects_steady_load=loop.rejects_steady_load(),
    )


def _at_each_place(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> dict[Place, _AtAPlace]:
    """Two ways that break the same signals, as on a plant with one input, share their work."""
    places: dict[Place, _AtAPlace] = {}
    witness = Witness(loop)
    for place, broken in ways.items():
        if isinstance(broken, Break):
            twin = next((each for each in places.values() if each.broken.is_like(broken)), None)
            places[place] = twin or _at_a_place(loop, broken, witness)
    return places


def _at_a_place(loop: LinearLoop, broken: Break, witness: Witness) -> _AtAPlace:
    def margin(critical: Critical) -> Figure:
        where = critical.point.name if critical.point else ""
        if critical.value is None:
            return Figure(None, _UNSHOWN.format(where))
        return Figure(float(critical.value), where)

    found = margins(broken.loops)
    at_phase = broken.points[found.phase_at.loop] if found.phase_at else None
    own = {
        "gain_margin": critical_gain(loop, broken, found, witness),
        "phase_margin": Critical(found.phase, at_phase),
        "delay_margin": critical_delay(loop, broken, found, witness),
    }
    return _AtAPlace(broken, found, {name: margin(each) for name, each in own.items()})


def _loops(broken: Break) -> list[ShownLoop]:
    pairs = zip(broken.points, broken.loops.values.T, strict=True)
    return [ShownLoop(point.name, values) for point, values in pairs]


def _shown(figures: LoopFigures, places: Mapping[Place, _AtAPlace]) -> Iterator[ShownLoop]:
    """The loops that set the margins, and then the others that are broken as the first of them is."""

    def setting(name: str) -> _AtAPlace:
        where = figures.where(name)
        own = (each for each in places.values() if each.margins[name].where == where)
        return next(own, places["actuators"])

    by_gain, by_phase, by_delay = map(setting, AT_A_BREAK)
    if at := by_gain.found.gain_at:
        yield _loops(by_gain.broken)[at.loop]._replace(gain_at=at)
    if at := by_phase.found.phase_at:
        yield _loops(by_phase.broken)[at.loop]._replace(phase_at=at)
    if by_delay.found.unit_gains:
        yield _loops(by_delay.broken)[by_delay.found.unit_gains[0].loop]
    if len(by_gain.broken.distinct_points) > 1:
        yield from _loops(by_gain.broken)


def _scaling(plant: Plant) -> Scaling | None:
    """A factor that all inputs share changes neither S nor T."""
    pairs = zip(plant.inputs, plant.input_scale, plant.actuation.commanded, strict=True)
    factors = {name: float(scale) for name, scale, is_commanded in pairs if is_commanded}
    if math.isclose(min(factors.values()), max(factors.values())):
        return None
    return Scaling(
        "inputs in S, T and the disk margin",
        "Each input is first divided by half its range, so that the peaks do not depend on the "
        "inputs' units. One with no range is divided by its value at the operating point, or by 1.",
        factors,
    )
