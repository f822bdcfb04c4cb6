"""A loop over the stated uncertainty: each figure at its worst, with the plant that gives it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.break_points import breaks
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.analysis.loop_figures import LoopFigures
from ctrldesign.analysis.loop_shape import single_loops
from ctrldesign.analysis.mode_peaks import ModePeak
from ctrldesign.analysis.probes import Probe, Probes
from ctrldesign.analysis.rough_figures import Sought
from ctrldesign.analysis.worst_figures import WorstFigures
from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.charts import GainCurves
from ctrldesign.synthesis.loop_gain import across_resonances, folded

_PEAKS = Sought("mode_attenuation")
_DRAWN = 12  # plants in an envelope
_ROUND_A_LOBE = np.tan(np.linspace(-1.5, 1.5, 31))


class WorstLoop(NamedTuple):
    deviations: Array
    loop: LoopFigures

    def merit(self, sought: Sought) -> float:
        return sought.merit(self.loop.value(sought.metric, sought.at))

    def values(self, plant: Plant) -> dict[str, float]:
        """Of each uncertain quantity, by its name."""
        pairs = zip(plant.variation.uncertain, self.deviations.tolist(), strict=True)
        return {each.name: each.value(deviation) for each, deviation in pairs}


class ModeRange(NamedTuple):
    """One mode over the plants that were tried."""

    frequencies: tuple[float, float]
    worst: ModePeak  # with the highest peak. It `grows` if the mode does on any plant

    def joined(self, other: ModeRange) -> ModeRange:
        ends = [*self.frequencies, *other.frequencies]
        highest = min(self.worst, other.worst, key=lambda each: each.attenuation)
        grows = self.worst.grows or other.worst.grows
        return ModeRange((min(ends), max(ends)), highest._replace(grows=grows))


@dataclass(frozen=True)
class UncertainLoop:
    worst: Mapping[Sought, WorstLoop]
    plants: int  # how many were tried
    modes: Sequence[ModeRange] = ()
    envelope: Sequence[Array] = field(default=(), repr=False)  # deviations that show its extent
    valleys: Sequence[Array] = field(default=(), repr=False)  # those at which a descent ended
    plant: Plant | None = field(default=None, repr=False)  # from which they deviate
    holding: Holding | None = field(default=None, repr=False)


def over_uncertainty(
    analyser: LoopAnalyser,
    plant: Plant,
    holding: Holding,
    sought: Collection[Sought],
    seeds: Sequence[Array] = (),
    surveys: bool = True,
) -> UncertainLoop:
    """`seeds` are deviations that are tried in any case. Unless it `surveys`, it starts from those.

    Each figure is that of the whole analysis on the worst plant, with its witnesses.
    """
    variation, asked = plant.variation, list(dict.fromkeys([_PEAKS, *sought]))
    probes = Probes(
        lambda deviations: analyser.rough(variation.perturbed(deviations), holding, asked),
        analyser.sample_time,
    )
    search = WorstFigures(probes, variation.uncertain)
    own = probes.at(variation.own_deviations)
    for each in seeds:
        probes.at(each)
    if surveys:
        search.survey()
        # A mode's highest peak can bring a phase margin that no other plant has.
        search.descend(_PEAKS, explores=False)
    for figure in sought:
        if surveys:
            search.descend(figure)
        else:
            search.descend(figure, explores=False, parts=1)

    def analysed(probe: Probe) -> WorstLoop:
        loop = analyser.at(variation.perturbed(probe.deviations), holding)
        return WorstLoop(probe.deviations, loop)

    worst = {}
    for figure in sought:
        # The search goes by estimates, and its worst must not be better than the stated plant.
        rivals = map(analysed, [search.plainest(search.worst(figure), figure), own])
        worst[figure] = min(rivals, key=methodcaller("merit", figure))
    tried = list(probes)
    ends = [end.deviations for each in sought for end in search.ends[each]]
    return UncertainLoop(
        worst, len(tried), _mode_ranges(tried), _extent(tried), ends, plant, holding
    )


def gain_curves(
    analyser: LoopAnalyser, found: UncertainLoop, deviations: Array
) -> GainCurves | None:
    """The single loops on one plant, on a grid that also resolves its resonances."""
    assert found.plant
    assert found.holding
    loop = analyser.loop(found.plant.variation.perturbed(deviations), found.holding)
    if not isinstance(loop, LinearLoop):
        return None
    point, sensitivity = loop.plant.point, loop.sensitivity
    poles = np.array([*point.plant.equilibria.flexible_modes(point.jacobians[0]).values()], complex)
    lobes = folded(across_resonances(poles, _ROUND_A_LOBE).ravel(), loop.sample_time)
    grid = np.union1d(sensitivity.frequencies, lobes)
    broken = single_loops(breaks(loop, sensitivity))
    with np.errstate(all="ignore"):
        gains = 1 / broken.loops.of(sensitivity.at(grid)) - 1
    return GainCurves(grid, {each.name: gains[:, i] for i, each in enumerate(broken.points)})


def _mode_ranges(probes: Sequence[Probe]) -> list[ModeRange]:
    """A plant on which a mode no longer rings is passed over for that mode."""
    ranges: dict[str, ModeRange] = {}
    for each in probes:
        for peak in each.found.modes if each.found else []:
            own = ModeRange((peak.frequency, peak.frequency), peak)
            ranges[peak.name] = own.joined(ranges.get(peak.name, own))
    return list(ranges.values())


def _extent(probes: Sequence[Probe]) -> list[Array]:
    """The first plant, and then each time the one that is furthest from those before it."""
    points = np.array([each.deviations for each in probes])
    chosen = [points[0]]
    while len(chosen) < min(_DRAWN, len(points)):
        apart = np.linalg.norm(points[:, None] - np.array(chosen), axis=2).min(axis=1)
        chosen.append(points[apart.argmax()])
    return chosen
