"""Nonlinear model predictive control by the real-time iteration."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictStr

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.registry import AnyGuidance, NoGuidance
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import Tracker, tracking_cost
from ctrldesign.methods.base.variations import Variations, varied_plants
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc import cone_limits, general_design, general_law
from ctrldesign.methods.nmpc.gauss_newton import Settings
from ctrldesign.methods.nmpc.general_law import DEVIATIONS
from ctrldesign.methods.nmpc.objective import TARGET, Objective, Trials
from ctrldesign.methods.nmpc.real_time_iteration import RealTimeIteration
from ctrldesign.plants.general.plant import GeneralPlant, as_general
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.hidden_modes import without_integrators

_MOST_STATES = 40
_SHORTEST, _LONGEST = 25, 60  # of the default horizon
_ITERATIONS, _FIRST_ITERATIONS = 5, 100
_GENERAL_KEYS = ("cost", "final_cost", "variations", "first_iterations", "integration_steps")


class Nmpc(Method):
    """Each sample: Newton-type steps on the nonlinear model, with every limit at every node."""

    method: Literal["nmpc"] = "nmpc"
    guidance: AnyGuidance = MinimumTime()
    """On a spacecraft it tracks a minimum-time plan by default. So it does on an unstable plant
    with limits on states. With "none", the default otherwise, it regulates straight to the target."""
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """How many samples it looks ahead: 25 along a plan or with a typed cost, else up to 60."""
    weights: Weights | None = None
    """The stage cost. By default, scaled from the plant."""
    terminal_cost: Literal["riccati", "stage"] | None = None
    """The last node bears the LQ cost-to-go, or the stage cost. The default is "stage" where a
    spacecraft has `weights` and no guidance, so that the cost is just the one that was typed."""
    iterations: Annotated[Count, Field(le=50)] | None = None
    """The most steps of the solver in a sample. By default 1 on a spacecraft or a linear problem,
    and otherwise 5, of which it takes only as many as it needs."""
    first_iterations: Annotated[Count, Field(le=1000)] | None = None
    """The same for the first sample, and for one with a new target: 100 unless given."""
    cost: StrictStr | None = None
    """A formula for each stage, in states, inputs, outputs, parameters, definitions and
    `target_<name>`. With this or `final_cost`, only the `weights` that are given count."""
    final_cost: StrictStr | None = None
    """A formula for the last node."""
    variations: Variations = []
    """Other plants, each given as a scenario's `true_plant` is. One first command keeps the limits
    on the nominal plant and on each of these, and minimises their mean cost."""
    integration_steps: Annotated[Count, Field(le=prediction.MOST_STEPS)] | None = None
    """The model's Runge-Kutta steps in a sample. By default, the fewest that are accurate."""

    plant_kinds = None
    constrains_states: ClassVar[bool] = True
    reads_load: ClassVar[bool] = True
    keeps_rate_limits: ClassVar[bool] = True

    @property
    def has_own_cost(self) -> bool:
        return self.cost is not None or self.final_cost is not None

    @property
    def needs_target(self) -> bool:
        reads_it = re.search(rf"\b{TARGET}", f"{self.cost} {self.final_cost}")
        return self._needs_reference or bool(reads_it)

    @property
    def _needs_reference(self) -> bool:
        given = self.weights or Weights()
        return not self.has_own_cost or bool(given.state or given.input or given.final)

    def fitted(self, plant: PlantSettings) -> Self:
        if plant.needs_plans or "guidance" in self.model_fields_set:
            return self
        if not (self.has_own_cost or self.variations) and _needs_foresight(plant):
            return self
        return self.model_copy(update={"guidance": NoGuidance()})

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if len(plant.model.states) > _MOST_STATES:
            cause = (
                f"nmpc takes at most {_MOST_STATES} states. Reduce the plant, or use lqr or hinf."
            )
            raise SpecError(cause, "method")
        for key in _GENERAL_KEYS:
            if getattr(self, key) not in (None, []) and not plant.takes_formulas:
                cause = "only a linear or an equations plant takes this. Remove it, or type the plant as equations."
                raise SpecError(cause, key)
        if self.variations:
            self._check_tree(plant)
        if self.terminal_cost and (self.has_own_cost or (self.weights and self.weights.final)):
            cause = "the last node bears the cost that was typed for it. Remove this."
            raise SpecError(cause, "terminal_cost")
        if self.has_own_cost:
            self._check_cost(as_general(plant.as_flown(self.sample_time)))

    def check_weights(self, plant: Plant) -> None:
        if self.weights:
            self.weights.check(plant, predictive=True)

    def true_plants(self, plant: Plant) -> dict[str, Plant]:
        return varied_plants(plant, self.variations)

    def _check_tree(self, plant: Plant) -> None:
        branches, horizon = len(self.true_plants(plant)) + 1, self.horizon or _LONGEST
        if branches * horizon > limits.TREE_STAGES:
            raise SpecError(
                f"{branches} branches of {horizon} samples are over the limit of {limits.TREE_STAGES} "
                "stages in a tree. Keep only the extreme variations, or shorten the horizon.",
                "variations",
            )
        if plant.dead_times.any():
            raise SpecError(
                "the state is carried over the dead time on the nominal plant, so the limits would not "
                "hold on the others. Remove this, or model the dead time by states.",
                "variations",
            )

    def _check_cost(self, plant: GeneralPlant) -> None:
        if self.guidance.plans:
            raise SpecError('a typed cost follows no plan. Use "none", or weights.', "guidance")
        weights = general_design.typed_weights(plant, self.weights or Weights())
        trials = self._trials(plant, {**weights, "model_steps": np.array([4, plant.linear_enough])})
        trials.require_bounded(
            prediction.probes(plant, self.sample_time), self.horizon or _SHORTEST
        )

    def _trials(self, plant: GeneralPlant, numbers: Designed) -> Trials:
        costs = Objective(plant, self.cost, self.final_cost, numbers).functions(
            self._needs_reference
        )
        return Trials(
            plant, costs, prediction.model(plant, self.sample_time, numbers["model_steps"])
        )

    def _is_general(self, plant: Plant) -> bool:
        """If not, plain Gauss-Newton steps do: the problem is linear, or a plan is a good guess."""
        if not plant.takes_formulas:
            return False
        given = self.weights or Weights()
        asked = [getattr(self, key) for key in (*_GENERAL_KEYS, "estimate")]
        asked += [given.input_change, given.final, isinstance(given.input, list)]
        asked += [plant.constraints, plant.rate_limits, self.has_own_cost]
        return any(asked) or not (plant.linear_enough or self.guidance.plans)

    def _horizon(self, numbers: Designed) -> int:
        if self.horizon or self.guidance.plans or self.has_own_cost:
            return self.horizon or _SHORTEST
        return int(np.clip(4 / numbers["bandwidth"] / self.sample_time, _SHORTEST, _LONGEST))

    def _general_design(self, plant: GeneralPlant) -> Design:
        dt, given = self.sample_time, self.weights or Weights()
        numbers, evidence = general_design.typed_weights(plant, given), Evidence()
        if not self.has_own_cost:
            cost = tracking_cost(plant, self, given)
            numbers, evidence = numbers | dict(cost.numbers), cost.evidence
            if self.terminal_cost == "stage":
                numbers["final_weights"] = numbers["state_weights"]
            if self.variations:  # the tree already holds what the load would be taken for
                del numbers["load_told"]
        others = [each.parameters for each in self.true_plants(plant).values()]
        numbers["model_steps"] = steps = (
            np.array([self.integration_steps, 0.0])
            if self.integration_steps
            else prediction.steps_for(plant, dt, others or [plant.parameters] * bool(self.estimate))
        )
        numbers |= general_design.scales(plant, dt, numbers)
        numbers["horizon"] = np.array(horizon := self._horizon(numbers))
        if self.has_own_cost:
            size = self._trials(plant, numbers).cost_of_an_input(
                prediction.probes(plant, dt), horizon
            )
            width = np.diff(plant.state_limits, axis=0)[0]
            numbers["cost_scale"] = np.array(size)
            numbers["state_back_off"] = np.minimum(DEVIATIONS * numbers["state_noise"], width / 4)
        else:
            numbers |= general_design.at_rest(plant, dt, horizon, numbers)
            numbers["state_back_off"] = np.zeros(len(plant.states)) + _back_off(plant, dt)
        kind = "exponential Runge-Kutta" if steps[1] else "Runge-Kutta"
        notes = [
            f"Up to {self.iterations or _ITERATIONS} steps of sequential quadratic programming a sample, "
            f"and {self.first_iterations or _FIRST_ITERATIONS} at the first, over {horizon} samples of the model.",
            f"The model takes {steps[0]:g} {kind} step{'s' * int(steps[0] > 1)} a sample."
            * bool(steps[0]),
            "The last node bears the LQ cost-to-go." * self._riccati(plant),
            f"One first command serves the nominal plant and {len(others)} more." * bool(others),
            "It keeps clear of each limit by four times the noise."
            * bool(numbers["state_noise"].any()),
        ]
        changes = {f"change of {name}": each for name, each in (given.input_change or {}).items()}
        shown = [dict(evidence.weights[0] if evidence.weights else {}) | changes]
        return Design(
            numbers, Evidence(list(filter(None, notes)), weights=list(filter(None, shown)))
        )

    def _general_law(self, plant: GeneralPlant, numbers: Designed, horizon: int) -> Law:
        plants, names = [plant, *self.true_plants(plant).values()], list(plant.named_parameters)
        settings = general_law.Settings(
            self.sample_time,
            horizon,
            self.iterations or _ITERATIONS,
            self.first_iterations or _FIRST_ITERATIONS,
            self.guidance.plans,
            self._riccati(plant),
            self._needs_reference,
            np.array([each.parameters for each in plants]),
            [names.index(name) for name in self.estimate or []],
        )
        objective = Objective(plant, self.cost, self.final_cost, numbers)
        return general_law.GeneralLaw(plant, objective, settings, numbers).law(self.has_own_cost)

    def design(self, plant: Plant) -> Design:
        if self._is_general(plant):
            return self._general_design(as_general(plant))
        cost = tracking_cost(plant, self, self.weights)
        horizon = self._horizon(cost.numbers)
        note = (
            f"Gauss-Newton steps a sample: {self._iterations(plant)}, over {horizon} samples of the "
            f"model, with the {'LQ cost-to-go' if self._riccati(plant) else 'stage cost'} on the last node."
        )
        numbers, notes = (
            {**cost.numbers, "horizon": np.array(horizon), "reduced": np.array(1.0)},
            [note],
        )
        if (back_off := _back_off(plant.model, self.sample_time)).any():
            numbers["state_back_off"] = back_off
            notes.append(
                "It keeps clear of each state limit by four times its sensor's noise, and 0.5 %."
            )
        if plant.error_is_a_turn and plant.has_further_limits:
            numbers["cone_back_off"] = np.array(
                spare := cone_limits.back_off(plant, self.sample_time)
            )
            notes.append(
                f"It holds the cones at every node, with {np.degrees(spare):.2g} deg to spare."
            )
        return Design(numbers, Evidence(notes) + cost.evidence)

    def _iterations(self, plant: Plant) -> int:
        return self.iterations or (1 if plant.linear_enough else 3)

    def _riccati(self, plant: Plant) -> bool:
        if self.has_own_cost or (self.weights and self.weights.final):
            return False
        typed = self.weights is not None and not self.guidance.plans
        typed &= "attitude" in plant.weight_keys
        return self.terminal_cost == "riccati" if self.terminal_cost else not typed

    def law(self, plant: Plant, numbers: Designed) -> Law:
        horizon = int(np.clip(numbers["horizon"], 1, limits.HORIZON))
        if "model_steps" in numbers:
            return self._general_law(as_general(plant), numbers, horizon)
        tracker = Tracker(plant, self.sample_time, numbers)
        settings = Settings(
            horizon,
            self.guidance.plans,
            self._riccati(plant),
            self._iterations(plant),
            back_off=np.zeros(len(plant.model.states)) + numbers.get("state_back_off", 0.0),
            reduced="reduced" in numbers,
            cone_back_off=float(numbers.get("cone_back_off", 0.0)),
        )
        return RealTimeIteration(tracker, settings).law()


def _back_off(model: Plant, sample_time: float) -> Array:
    """A law that rides a limit on a noisy reading passes it half the time."""
    noise, (lower, upper) = model.state_noise(sample_time), model.state_limits
    if noise is None:
        return np.zeros(1)
    room = np.minimum(abs(lower - model.rest_state), abs(upper - model.rest_state))
    return np.where(np.isfinite(room), np.minimum(4 * noise + 0.005 * room, room / 4), 0.0)


def _needs_foresight(settings: PlantSettings) -> bool:
    """An unstable plant that meets a state's limit beyond the horizon may be lost for good."""
    with suppress(SpecError):
        plant = settings.build()
        if np.isfinite(plant.state_limits).any():
            MinimumTime().check(plant)
            poles = plant.poles(without_integrators(plant.jacobians()[0]))
            return bool((poles.real > 1e-6 * abs(poles)).any())
    return False
