"""Where one controller rests in a case: a first guess from the plant, and then the sample's own word."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.analysis.attitude_loop import held_from_outside
from ctrldesign.analysis.case_sample import CaseSample, SampleFunctions, substeps_for
from ctrldesign.analysis.fixed_point import fixed_point
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.linearisation import Linearisation
from ctrldesign.analysis.rest_point import REST, NoLoop, RestPoint, loaded_jacobians
from ctrldesign.analysis.resting_plant import RestingPlant
from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.estimation.filter import Rest
from ctrldesign.guidance.plan import Situation, as_key
from ctrldesign.guidance.reachability import MomentumBudget
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.recent import Recent
from ctrldesign.spec.limits import ANALYSED_COMMANDS

_REMEMBERED = 4  # first guesses, for a search that changes the true plant alone


class RestSearch:
    """The last `probes` entries of the step's memory are further inputs."""

    def __init__(self, step: ControlStep, function: ca.Function, probes: int = 0) -> None:
        self._step, self._function = step, function
        self._law = Linearisation(step, function, probes)
        self._functions: dict[tuple[str, int], SampleFunctions] = {}
        self._memories = Recent[tuple[Array, Array]](_REMEMBERED)

    def resting(self, true_plant: Plant, holding: Holding) -> RestingPlant | NoLoop:
        if obstacle := self.obstacle(true_plant, holding):
            return obstacle
        guess = self.first_guess(true_plant, holding)
        found = fixed_point(guess)
        if isinstance(found, NoLoop) or np.array_equal(found.point.state, guess.state):
            return found
        point = found.point
        functions = self._functions_at(point.plant, point.sample.holding, point.state, point.trim)
        if functions.substeps <= point.sample.functions.substeps:
            return found
        finer = CaseSample(functions, point.plant, point.sample.holding, point.sample.reference)
        return fixed_point(RestPoint(finer, self._law, point.carried))

    def obstacle(self, plant: Plant, holding: Holding) -> NoLoop | None:
        """What rules out a linear loop before any is sought."""
        if reason := self._step.law.not_smooth:
            return NoLoop(reason)
        if too_long := too_much_in_transit(self._step):
            return too_long
        if outside := held_from_outside(plant, holding):
            return outside
        if timed := plant.equilibria.timed:
            return NoLoop(f"{', '.join(timed)} changes with time", REST)
        if not plant.actuation.wheel_count or as_spacecraft(plant).feels_outside_torque:
            return None
        start = plant.equilibria.after_seizing(holding.start, holding.condition)
        budget = MomentumBudget(
            as_spacecraft(plant), Situation(start, holding.target, holding.health)
        )
        if budget.is_still(left_over := budget.at_target()):
            return None
        size = f"{np.linalg.norm(left_over):.3g} N m s"
        return NoLoop(
            f"the working wheels cannot take up {size} of the momentum at the target", REST
        )

    def first_guess(self, true_plant: Plant, holding: Holding) -> RestPoint:
        """The controller is as after long at the rest of the plant that it believes in."""
        step, sample_time = self._step, self._step.method.sample_time
        holding = holding._replace(target=step.plant.targets.differentiable_near(holding.target))
        plant = true_plant.as_flown(sample_time, step.numbers)
        believed = _believed_plant(step, plant)
        state = plant.equilibria.guess_at_rest(
            holding.start, holding.target, holding.condition, sample_time
        )
        if step.method.estimate:  # a law that learns steers to the rest of the plant as learned
            learned = as_general(believed).resting_with(ca.DM(holding.target), believed.parameters)
            state = flat(learned[0])
        trim = believed.equilibria.trim_at(holding.target, state)

        def remembered() -> tuple[Array, Array]:
            reference, y = self._law.reference(state, holding), flat(believed.measure(ca.DM(state)))
            rest = Rest(state, trim, believed.parameters)
            return reference, self._law.memory_at(rest, y, holding, reference)

        key = as_key(believed.parameters, state, holding.target), holding.key
        reference, memory = self._memories.get(key, remembered)
        sample = CaseSample(
            self._functions_at(plant, holding, state, trim), plant, holding, reference
        )
        idle = np.zeros(sample.layout.sizes.actuator_output)
        return RestPoint(sample, self._law, sample.at_rest(state, idle, trim, memory))

    def _functions_at(
        self, plant: Plant, holding: Holding, state: Array, trim: Array
    ) -> SampleFunctions:
        jacobian, *_ = loaded_jacobians(plant, holding.load, state, trim)
        substeps = substeps_for(plant, jacobian, self._step.method.sample_time)
        if (key := (holding.load.formula, substeps)) not in self._functions:
            self._functions[key] = SampleFunctions(
                self._step, self._function, holding.load, substeps
            )
        return self._functions[key]


def too_much_in_transit(step: ControlStep) -> NoLoop | None:
    """Each command in transit is a state, and the work on a loop grows with the cube of its states."""
    count, samples = len(step.plant.inputs), step.dead_times.oldest
    if count * samples <= ANALYSED_COMMANDS:
        return None
    return NoLoop(
        f"at this sample time the dead times hold {count * samples} commands, and at most "
        f"{ANALYSED_COMMANDS} are linearised",
        "linearisation of a workable size",
    )


def _believed_plant(step: ControlStep, true_plant: Plant) -> Plant:
    learned = {name: true_plant.named_parameters[name] for name in step.method.estimate or []}
    return step.plant.varied(TruePlant(parameters=learned)) if learned else step.plant
