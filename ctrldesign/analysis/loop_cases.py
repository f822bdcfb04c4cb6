"""A design's loop in each case that the scenarios hold: their faults, true plants, targets and loads."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.floquet import OrbitStability
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.load_changes import changes_of_load
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.analysis.loop_figures import FIGURES, STABILITY_MARGIN, LoopFigures
from ctrldesign.analysis.periodic_loop import is_periodic
from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.analysis.run_agreement import History, disagreement, rest_elsewhere
from ctrldesign.analysis.stretches import Stretch, stretches
from ctrldesign.analysis.uncertain_loop import UncertainLoop
from ctrldesign.guidance.plan import as_key
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.targets.timeline import Leg

_DESIGN_MODEL = "the design model"
_UNASKED = 0.25  # the effort on a `stability_margin` that no requirement names
_SLOW_TARGET = 0.1  # of the crossover frequency: the gyroscopic terms of a faster turn matter
_OF_A_MOVING_TARGET = OrbitStability(None, reason="the target moves in the orbit's frame")


@dataclass(frozen=True)
class LoopCase:
    """`scenario` is None for what belongs to the design itself, such as a variation."""

    scenario: str | None
    case: str
    loop: LoopFigures
    flown_in: Case | None = None
    failure_count: int = 0  # of the wheels that give no torque in this case
    is_judged: bool = True  # if not, it is there for a warning alone
    dispute: str = ""  # what the run does that the analysis rules out
    holding: Holding | None = field(default=None, repr=False)  # in a scenario's case
    over_uncertainty: UncertainLoop | None = None  # if a requirement asks for that


def loop_cases(
    plant: Plant,
    outcome: DesignOutcome,
    cases: Sequence[Case],
    proved: Collection[str] | None = None,
    history_of: Callable[[Case], History | None] = lambda _: None,
    of_decay: Collection[str] = (),
) -> list[LoopCase]:
    """Before and after each fault. A campaign's random draws are flown, and not analysed.

    The `proved` scenarios get a `stability_margin`. If that list is empty, the design model gets one.
    Those `of_decay` have a requirement on their `decay_rate`, which in orbit is worth more work.
    """
    if not (outcome.analyser and outcome.controller and outcome.evidence):
        return []
    analyser, method = outcome.analyser, outcome.controller._saved.controller
    found: list[LoopCase] = []
    for case in (each for each in cases if each.number is None):
        own = _OfACase(plant, method, analyser, case, history_of(case), case.name in of_decay)
        found += own.loops(case.name in (proved or ()))
    if all(each.loop.stable is None for each in found) and analyser.instability:
        found.append(LoopCase(None, _DESIGN_MODEL, analyser.nominal, is_judged=False))
    unasked = plant.variation.uncertain and proved is not None and not proved
    if unasked and (robustness := analyser.robustness(plant, analyser.typical, _UNASKED)):
        loop = _with_margin(analyser.nominal, robustness)
        found.append(LoopCase(None, _DESIGN_MODEL, loop, is_judged=False))
    found += [
        LoopCase(None, name, analyser.on(each)) for name, each in method.true_plants(plant).items()
    ]
    labels = tuple(label for label, _ in FIGURES.values())
    certified = {
        c.metric: c.value
        for c in outcome.evidence.checks
        if c.metric and not c.label.startswith(labels)
    }
    if certified:
        found.append(LoopCase(None, "as certified", LoopFigures(None, certified)))
    return found


def least_robust(cases: Sequence[LoopCase]) -> LoopCase | None:
    known = [each for each in cases if each.loop.robustness]
    return min(known, key=lambda each: each.loop.figures[STABILITY_MARGIN] or 0, default=None)


class _OfACase:
    def __init__(
        self,
        plant: Plant,
        method: Method,
        analyser: LoopAnalyser,
        case: Case,
        history: History | None,
        requires_decay: bool,
    ) -> None:
        self._requires_decay = requires_decay
        self._plant, self._method, self._analyser = plant, method, analyser
        self._case, self._history, self._drawn = case, history, case.drawn(plant)

    def loops(self, proved: bool) -> Iterator[LoopCase]:
        """A target that the timeline comes back to is listed once, unless the run disputes it then."""
        seen = set[object]()
        for stretch in stretches(self._plant, self._method, self._case, self._drawn, self._history):
            for name, holding, loop, dispute in self._of_a_stretch(stretch):
                key = holding.key, as_key(holding.start, holding.target), loop.reason
                if key in seen:
                    continue
                seen.add(key)
                if proved:
                    loop = _with_margin(loop, self._robustness(loop, holding))
                    loop = replace(loop, reason=loop.reason or self._analyser.why_no_robustness)
                failed = int(np.sum(holding.health == 0))
                yield LoopCase(
                    self._case.name,
                    name,
                    loop,
                    self._case,
                    failed,
                    dispute=dispute,
                    holding=holding,
                )

    def _of_a_stretch(self, stretch: Stretch) -> Iterator[tuple[str, Holding, LoopFigures, str]]:
        plant, history = self._drawn.plant, self._history
        changes = changes_of_load(self._analyser, plant, stretch, history)
        loop, dispute = _for_target(self._analyser.at(plant, stretch.holding), stretch.leg), ""
        is_timed = plant.dynamics.sparsity_jac(0, 0).nnz() > 0 or is_periodic(plant)
        is_forced = stretch.holding.load.varies or is_timed
        reason = changes.too_fast
        # A load that only adds to the motion can give the run any shape.
        if history and not stretch.leg.moves and (changes.is_parametric or not is_forced):
            is_noisy = plant.sensing.is_noisy and self._case.scenario.noise_scale > 0
            rows = history.rows(stretch.start, min(stretch.end, history.filled_at))
            # Thrusters that unload the wheels now and then make a cycle that is meant.
            is_unloaded = bool(history.commands[rows][:, plant.actuation.pulsed].any())
            is_quiet = not (is_forced or is_noisy or is_unloaded)
            dispute = disagreement(plant, loop, history, rows, is_quiet)
            reason = dispute or reason or rest_elsewhere(plant, loop, history, rows)
        loop = loop.withdrawn(reason) if reason else self._over_the_orbit(loop, stretch)
        yield stretch.name, stretch.holding, loop, dispute
        for words, holding in changes.holdings:
            other = _for_target(self._analyser.at(plant, holding), stretch.leg)
            yield f"{stretch.name}, {words}", holding, self._over_the_orbit(other, stretch), ""

    def _over_the_orbit(self, frozen: LoopFigures, stretch: Stretch) -> LoopFigures:
        """With an axis lost, stability depends on how the body lies in the field."""
        plant = self._drawn.plant
        if stretch.leg.moves and is_periodic(plant) and not frozen.is_linearised:
            return frozen if frozen.is_withdrawn else frozen.over_the_orbit(_OF_A_MOVING_TARGET)
        return self._analyser.over_the_orbit(plant, stretch.holding, frozen, self._requires_decay)

    def _robustness(self, loop: LoopFigures, holding: Holding) -> Robustness | None:
        if loop.is_withdrawn or (loop.orbit and not loop.is_linearised):
            return None
        return self._analyser.robustness(self._case.in_the_middle(self._plant), holding, 1.0)


def _for_target(loop: LoopFigures, leg: Leg) -> LoopFigures:
    if not (leg.moves and loop.stable):
        return loop
    speed = float(np.linalg.norm(leg.motion().rates, axis=1).max())
    turns = f"the target turns at up to {np.degrees(speed):.3g} deg/s"
    if speed > _SLOW_TARGET * loop.crossover:
        return loop.withdrawn(f"{turns}, which is too fast for a loop at rest to stand for it")
    return loop.with_caveat(f"The figures are taken at rest on its first attitude, though {turns}.")


def _with_margin(loop: LoopFigures, robustness: Robustness | None) -> LoopFigures:
    figures = {**loop.figures, STABILITY_MARGIN: robustness.margin if robustness else None}
    return replace(loop, figures=figures, robustness=robustness)
