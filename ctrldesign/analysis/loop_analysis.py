"""Every figure of a design, from the sample that the simulator steps, at its fixed point."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import casadi as ca
import numpy as np

from ctrldesign import progress
from ctrldesign.analysis.attitude_loop import without_unloading
from ctrldesign.analysis.caveats import caveats
from ctrldesign.analysis.floquet import OrbitStability
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_figures import LoopFigures
from ctrldesign.analysis.loop_margins import RoughMargins, figures_of, no_figures, rough_margins
from ctrldesign.analysis.loop_norm import probe
from ctrldesign.analysis.periodic_loop import PeriodicLoop, is_periodic
from ctrldesign.analysis.rest_point import NoLoop
from ctrldesign.analysis.rest_search import RestSearch
from ctrldesign.analysis.resting_plant import RestingPlant
from ctrldesign.analysis.robust_stability import RobustAnalysis, Robustness
from ctrldesign.analysis.rough_figures import RoughFigures, Sought, rough_figures
from ctrldesign.analysis.unmoved_rest import UnmovedRest
from ctrldesign.arrays import Array, Complex, flat
from ctrldesign.cache.reuse import reused
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.filter_chain import seen_by_law
from ctrldesign.guidance.plan import as_key
from ctrldesign.methods.base.method import Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.recent import Recent
from ctrldesign.spec.limits import PROVED_DELAY

Found = TypeVar("Found")
_NOTHING_MOVES = "no working actuator moves the plant"
_SUDDEN = 20.0  # e-foldings in an orbit: so fast a growth is over before the surroundings change


class LoopAnalyser:
    def __init__(
        self,
        controller: Controller,
        norm: Norm | None,
        identity: str | None = None,
    ) -> None:
        """A `norm` adds inputs to the controller's step, which rest at 0.

        With the controller's `identity`, figures are kept in the cache.
        """
        self._identity = identity
        self.norm, probes = norm, norm.noise.shape[0] if norm else 0
        step, function = controller._control_step, controller._function
        method = without_unloading(step.method, step.plant)
        if norm or (method is not step.method and not step.law.not_smooth):
            noise = [probe(seen_by_law(step.plant, step.numbers), probes)] if norm else []
            step = ControlStep(step.plant, method, step.numbers, noise)
            function = step.function
        self._controller = controller
        self._orbits: dict[object, OrbitStability] = {}
        self._step, self._search = step, RestSearch(step, function, probes)
        self._found: dict[object, LoopFigures] = {}
        self._latest = Recent[LinearLoop | LoopFigures](1)
        self._robust: dict[object, Robustness | None] = {}

    @cached_property
    def nominal(self) -> LoopFigures:
        """On the design model, at its operating point, with every actuator working."""
        return self.on(self._step.plant)

    @cached_property
    def rough_margins(self) -> RoughMargins | None:
        """Those of `nominal`, or None if it has no linear loop."""
        if isinstance(loop := self._loop_of(self._step.plant, self.typical), LoopFigures):
            return RoughMargins(0.0, 0.0) if loop.instability else None
        with np.errstate(all="ignore"):
            return rough_margins(loop)

    @property
    def instability(self) -> str:
        """That of `nominal`, as far as it shows without its other figures or a flight in orbit."""
        plant = self._step.plant
        loop = self._loop_of(plant, self.typical)
        if isinstance(loop, LinearLoop) and not loop.grows:
            return ""
        found = self.at(plant, self.typical)
        return found.instability if not is_periodic(plant) or _is_sudden(found, plant) else ""

    @property
    def typical(self) -> Holding:
        plant = self._step.plant
        target = flat(plant.target_of(ca.DM(plant.equilibria.typical_goal))) + 0.0
        return Holding.healthy(plant, plant.rest_state, target)

    def on(self, true_plant: Plant) -> LoopFigures:
        return self.over_the_orbit(true_plant, self.typical, self.at(true_plant, self.typical))

    def over_the_orbit(
        self, plant: Plant, holding: Holding, frozen: LoopFigures, is_required: bool = False
    ) -> LoopFigures:
        """With the stability of whole orbits, if the loop varies along them."""
        if not (is_periodic(plant) and self._periodic.applies(plant, holding)):
            return frozen
        if frozen.is_withdrawn or _is_sudden(frozen, plant):
            return frozen
        asked = repr(as_spacecraft(plant).vehicle.ephemeris), is_required
        if (key := (self._key(plant, holding), asked)) not in self._orbits:
            fly = partial(self._periodic.stability, plant, holding, is_required)
            with np.errstate(all="ignore"):
                self._orbits[key] = self.reused("periodic loop", plant, holding, asked, fly)
        return frozen.over_the_orbit(self._orbits[key])

    @cached_property
    def _periodic(self) -> PeriodicLoop:
        return PeriodicLoop(self._controller)

    def at(self, true_plant: Plant, holding: Holding) -> LoopFigures:
        """With the surroundings of an orbit frozen."""
        key = self._key(true_plant, holding)
        if key not in self._found:
            with np.errstate(all="ignore"):
                analyse = partial(self._analysed, true_plant, holding)
                self._found[key] = self.reused("loop", true_plant, holding, None, analyse)
        return self._found[key]

    def reused(
        self, noun: str, plant: Plant, holding: Holding, asked: object, find: Callable[[], Found]
    ) -> Found:
        """What `find` gives for this loop, which depends on nothing else but what is `asked`."""
        if self._identity is None:
            return find()
        return reused(noun, lambda: (self._identity, self._key(plant, holding), asked), find)

    def loop(self, true_plant: Plant, holding: Holding) -> LinearLoop | NoLoop:
        """The loop alone, which costs less than its figures."""
        progress.step()
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                resting = self._search.resting(true_plant, holding)
                if isinstance(resting, NoLoop):
                    return resting
                return LinearLoop(resting) if len(resting.a) else NoLoop(_NOTHING_MOVES)
            except (np.linalg.LinAlgError, ValueError):
                return NoLoop("the plant's numbers overflow")

    def rough(
        self, true_plant: Plant, holding: Holding, sought: Sequence[Sought]
    ) -> RoughFigures | None:
        """None where there is no linear loop."""
        if isinstance(loop := self.loop(true_plant, holding), NoLoop):
            return None
        seen = seen_by_law(loop.plant.plant, self._step.numbers)
        with np.errstate(all="ignore"):
            return rough_figures(loop, sought, self.norm, seen)

    @property
    def sample_time(self) -> float:
        return self._step.method.sample_time

    @property
    def why_no_robustness(self) -> str:
        """The search and the proof each take hundreds of loops, so they need a small one."""
        if (samples := self._step.dead_times.oldest) <= PROVED_DELAY:
            return ""
        return (
            f"the dead time is {samples} samples, and a stability_margin is found for at most "
            f"{PROVED_DELAY}. Lengthen the sample time, or give the extreme plants as true_plant"
        )

    def robustness(self, plant: Plant, holding: Holding, effort: float) -> Robustness | None:
        """Over the plant's stated uncertainty. None if there is no linear loop, or too little effort."""
        if self.why_no_robustness:
            return None
        variation, count = plant.variation, len(plant.variation.uncertain)

        def is_possible(deviations: Array) -> bool:
            return all(map(Uncertain.is_possible, variation.uncertain, deviations))

        def closed(deviations: Array) -> LinearLoop | NoLoop:
            if not is_possible(deviations):
                return NoLoop("a moment of inertia or a frequency is not positive")
            return self.loop(variation.perturbed(deviations), holding)

        middle = variation.perturbed(np.zeros(count))
        key = effort, self.key_of_alike(middle, holding)

        def proved() -> Robustness | None:
            if not isinstance(known := self.loop(middle, holding), LinearLoop):
                return None
            unmoved = UnmovedRest(known)

            def stable_poles(deviations: Array) -> Complex | None:
                if not (unmoved.applies and is_possible(deviations)):
                    return None
                progress.step()
                return unmoved.stable_poles(variation.perturbed(deviations))

            quiet = warnings.catch_warnings(action="ignore")
            with np.errstate(all="ignore"), quiet, progress.activity("proving the margin"):
                return RobustAnalysis(closed, count, effort, stable_poles).result()

        if key not in self._robust:
            asked = effort, holding.start
            self._robust[key] = self.reused("robust margin", middle, holding, asked, proved)
        return self._robust[key]

    def key_of_alike(self, plant: Plant, holding: Holding) -> object:
        """The same for cases whose loops a symmetry makes alike."""
        return self._key(plant, holding, anywhere=True)

    def _key(self, plant: Plant, holding: Holding, anywhere: bool = False) -> object:
        """All that a loop depends on. With `anywhere`, targets that a symmetry makes alike share it."""
        state = plant.equilibria.guess_at_rest(
            holding.start, holding.target, holding.condition, self._step.method.sample_time
        )
        place = as_key(state, holding.target)
        if anywhere and not holding.load.function:
            place = as_key(plant.equilibria.up_to_symmetry(state, holding.target))
        numbers = as_key(plant.parameters, np.atleast_1d(plant.gains))
        return numbers, place, holding.key, self._search.obstacle(plant, holding)

    def _analysed(self, plant: Plant, holding: Holding) -> LoopFigures:
        if isinstance(loop := self._loop_of(plant, holding), LoopFigures):
            return loop
        found = figures_of(loop, self.norm, seen_by_law(loop.plant.plant, self._step.numbers))
        if found.is_withdrawn:
            return found
        instant = as_spacecraft(plant).vehicle.instant if is_periodic(plant) else None
        return replace(found, caveats=list(caveats(loop)), frozen_at=instant)

    def _loop_of(self, plant: Plant, holding: Holding) -> LinearLoop | LoopFigures:
        """The loop, or what can be said where there is none."""

        def found() -> LinearLoop | LoopFigures:
            resting = self._search.resting(plant, holding)
            if isinstance(resting, NoLoop):
                return LoopFigures(None, no_figures(self.norm), [str(resting)], reason=resting.why)
            return LinearLoop(resting) if len(resting.a) else self._without_actuators(resting)

        with np.errstate(all="ignore"):
            return self._latest.get(self._key(plant, holding), found)

    def _without_actuators(self, resting: RestingPlant) -> LoopFigures:
        poles = np.log(np.array(resting.growing, complex)) / resting.sample_time
        stable, figures = False if len(poles) else None, no_figures(self.norm)
        return LoopFigures(stable, figures, resting.notes, poles, reason=_NOTHING_MOVES)


def _is_sudden(frozen: LoopFigures, plant: Plant) -> bool:
    growth = -(frozen.figures["decay_rate"] or 0.0)
    return growth * (plant.environment.period or 0.0) > _SUDDEN
