"""The check of a design that promises margins, on the loop that flies and over the uncertainty."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.analysis.loop_figures import FROZEN
from ctrldesign.analysis.periodic_loop import is_periodic
from ctrldesign.analysis.rough_figures import Sought
from ctrldesign.analysis.uncertain_loop import WorstLoop, over_uncertainty
from ctrldesign.arrays import Array, Designed
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.method import MarginGoal
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import health_without

_GAIN, _PHASE = Sought("gain_margin"), Sought("phase_margin")
_SPARE = 1.003  # so that another search, which ends a little elsewhere, finds them kept too
_SAME_PLANT = 0.05
_SMALL = 0.05  # of a margin: a shortfall that the design model's own error can explain
_MOST_RAISE = 0.25  # of a margin, in one round
_BEYOND = 0.01  # of a margin, so that the rounds end


class KeptMargins(NamedTuple):
    """Each is 0 if a loop is unstable, or has no such margin."""

    gain: float
    phase: float
    plants: list[Array]  # the deviations that give them
    reason: str  # why a loop has none
    covers: str
    valleys: Sequence[Array] = ()  # other deviations at which some part of a margin is least

    def meet(self, goal: MarginGoal) -> bool:
        return self.gain >= _SPARE * goal.gain and self.phase >= _SPARE * goal.phase

    def evidence(self, goal: MarginGoal) -> Evidence:
        checks = [
            Check(f"Least gain margin{self.covers}", self.gain, "dB", self.gain >= goal.gain),
            Check(f"Least phase margin{self.covers}", self.phase, "rad", self.phase >= goal.phase),
        ]
        return Evidence(checks=checks)

    def why_not(self, goal: MarginGoal) -> str:
        found = self.reason or f"it has {self.gain:.3g} dB and {math.degrees(self.phase):.3g} deg"
        return (
            f"no design was found whose loop, as it flies, keeps {goal.gain:.3g} dB and "
            f"{math.degrees(goal.phase):.3g} deg{self.covers}. Of the last one, {found}. Ask for "
            "less, limit max_crossover, or give the gains."
        )

    def next_aim(self, goal: MarginGoal, aim: MarginGoal, numbers: Designed) -> MarginGoal:
        """A plant that the design has not seen may explain a large shortfall. Otherwise it aims higher."""

        def is_new(deviations: Array) -> bool:
            return all(abs(deviations - known).max() > _SAME_PLANT for known in aim.plants)

        new = any(map(is_new, self.plants))

        def raised(aimed: float, wanted: float, reached: float) -> float:
            shortfall = _SPARE - reached / wanted
            if shortfall <= 0 or (new and shortfall > _SMALL):
                return aimed
            return aimed + wanted * min(shortfall + _BEYOND, _MOST_RAISE)

        return MarginGoal(
            gain=raised(aim.gain, goal.gain, self.gain),
            phase=raised(aim.phase, goal.phase, self.phase),
            plants=(*aim.plants, *self.plants, *filter(is_new, self.valleys)),
            earlier=numbers,
        )


def kept_margins(analyser: LoopAnalyser, plant: Plant, goal: MarginGoal) -> KeptMargins:
    """With any one wheel failed too, where the others still turn the vehicle about every axis."""
    healthy, *failed = _holdings(analyser, plant)
    covers = ", with any one wheel failed or none" if failed else ""
    if is_periodic(plant):
        covers += f", {FROZEN}"
    if not plant.variation.uncertain:
        loops = [WorstLoop(np.zeros(0), analyser.at(plant, each)) for each in [healthy, *failed]]
        return _least(loops, covers)
    first = over_uncertainty(analyser, plant, healthy, [_GAIN, _PHASE])
    loops = list(first.worst.values())
    seeds = [*(each.deviations for each in loops), *first.valleys, *first.envelope]
    covers = f" over the uncertainty{covers}"
    for each in failed:
        if not _least(loops, covers).meet(goal):
            break
        # The allocation keeps each axis's loop, so only those at the wheels differ.
        at_wheels = [figure._replace(at="actuators") for figure in (_GAIN, _PHASE)]
        loops += over_uncertainty(analyser, plant, each, at_wheels, seeds, False).worst.values()
    kept = _least(loops, covers)
    return kept._replace(valleys=list(np.unique(first.valleys, axis=0)))


def _least(loops: list[WorstLoop], covers: str) -> KeptMargins:
    def least(metric: str) -> tuple[float, WorstLoop]:
        worst = min(loops, key=lambda each: each.loop.figures[metric] or 0.0)
        return worst.loop.figures[metric] or 0.0, worst

    (gain, by_gain), (phase, by_phase) = least(_GAIN.metric), least(_PHASE.metric)
    plants = [each.deviations for each in (by_gain, by_phase) if each.deviations.size]
    reason = "" if gain else by_gain.loop.why_none(_GAIN.metric)
    return KeptMargins(gain, phase, plants, reason, covers)


def _holdings(analyser: LoopAnalyser, plant: Plant) -> Iterator[Holding]:
    yield (typical := analyser.typical)
    if (axes := plant.actuation.torque_axes) is None:
        return
    for wheel in range(1, plant.actuation.wheel_count + 1):
        strength = health_without(plant, (wheel,))
        if np.linalg.matrix_rank(axes[:, : len(strength)] * strength, 1e-3) == len(axes):
            condition = typical.condition._replace(strength=strength)
            yield typical._replace(condition=condition, believed=condition)
