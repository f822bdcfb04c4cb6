"""A loop that varies along its orbit: which cases are flown for its stability, and from where."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign import progress
from ctrldesign.analysis.attitude_loop import has_lost_an_axis
from ctrldesign.analysis.floquet import OrbitStability, orbit_stability
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.orbit_map import OrbitMap, samples_in_an_orbit
from ctrldesign.analysis.rest_search import RestSearch
from ctrldesign.controllers.controller import Controller
from ctrldesign.environment import earth
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.closed_loop import ClosedLoop
from ctrldesign.spec import limits

_FEW_ORBITS = 2
_LEAST_DAY = 8  # orbits: in a high one, momentum that builds up shows only after several days
_CHEAP_DAY = 100_000  # samples, of a law that has no solver
_CLEARLY_STABLE = 0.7  # with an axis lost, the multiplier differs widely from orbit to orbit
_SAME_BELIEF = 0.1  # of an actuator's strength


def is_periodic(plant: Plant) -> bool:
    """Whether its motion depends on the surroundings. A magnetometer alone changes no loop."""
    if not (size := plant.environment.size):
        return False
    parameters = plant.dynamics.n_in() - 1
    return bool(ca.DM(plant.dynamics.sparsity_jac(parameters, 0), 1).full()[:, -size:].any())


class PeriodicLoop:
    """That of the controller as it flies, with its rods and thrusters at work."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._step = controller, controller._control_step
        self._search = RestSearch(self._step, controller._function)
        self._loops: dict[tuple[str, int], ClosedLoop] = {}

    def applies(self, plant: Plant, holding: Holding) -> bool:
        """Thrusters that hold an axis cycle for ever, and some laws are nowhere smooth."""
        if not is_periodic(plant) or self._step.law.not_smooth or plant.equilibria.timed:
            return False
        return not (plant.actuation.pulsed and has_lost_an_axis(plant, holding))

    def stability(self, plant: Plant, holding: Holding, is_required: bool) -> OrbitStability:
        """The field repeats only as the Earth turns. So a day is flown, if it is cheap or required."""
        believed = holding.believed.strength
        if (believed < 1).any() and abs(believed - holding.health).max() > _SAME_BELIEF:
            return OrbitStability(None, reason="the controller knows of only a part of the faults")
        unloading = self._step.method.unloading(plant)
        is_dumped = unloading is not None and unloading.by_rods
        if unloading and is_dumped:  # so the momentum that the run began with is gone
            wheels, start = (
                as_spacecraft(plant).wheels,
                as_spacecraft(plant).rest_at(holding.target),
            )
            left = plant.equilibria.after_seizing(holding.start, holding.condition)[wheels]
            start[wheels] = np.where(holding.health > 0, unloading.set_point, left)
            holding = holding._replace(start=start)
        guess = self._search.first_guess(plant, holding)
        sample, count = guess.sample, samples_in_an_orbit(guess.sample)
        if count > limits.ORBIT_SAMPLES:
            reason = f"an orbit takes {count} samples, and at most {limits.ORBIT_SAMPLES} are flown"
            return OrbitStability(None, reason=reason)
        is_short_of_an_axis = has_lost_an_axis(plant, holding)
        conserves = not (is_dumped or is_short_of_an_axis)
        day = max(round(earth.DAY / (count * sample.sample_time)), _LEAST_DAY)
        is_cheap = self._step.has_derivatives and day * count <= _CHEAP_DAY
        wanted = day if is_cheap or is_required else _FEW_ORBITS
        orbits = 1 if conserves else min(wanted, limits.ORBIT_SAMPLES // count)
        with progress.activity("flying perturbed orbits"):
            loop = self._loop(holding, sample.functions.substeps)
            found = orbit_stability(OrbitMap(loop, sample, guess.carried, orbits, conserves))
        if is_short_of_an_axis and orbits < day and (found.multiplier or 0) > _CLEARLY_STABLE:
            remedy = "Lengthen the sample time" if is_required else "Require a decay_rate"
            reason = (
                f"the multiplier of its first orbits is {found.size_in_words}, and later ones "
                f"differ. {remedy} to have a whole day flown"
            )
            return OrbitStability(None, reason=reason)
        return found

    def _loop(self, holding: Holding, substeps: int) -> ClosedLoop:
        if (key := (holding.load.formula, substeps)) not in self._loops:
            self._loops[key] = ClosedLoop(
                self._step.plant, self._controller, holding.load.function, substeps
            )
        return self._loops[key]
