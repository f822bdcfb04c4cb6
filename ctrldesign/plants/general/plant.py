"""A plant whose state is a plain vector in the user's own units."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Evidence, Trace
from ctrldesign.plants.aspects.actuation import Actuation
from ctrldesign.plants.aspects.equilibria import Equilibria
from ctrldesign.plants.aspects.limits import Limits
from ctrldesign.plants.aspects.sensing import Sensing
from ctrldesign.plants.aspects.targets import Targets
from ctrldesign.plants.aspects.variation import Variation
from ctrldesign.plants.conditions import Initial, TruePlant
from ctrldesign.plants.dead_times import SAME_INSTANT, DeadTimes
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.general import constraints, possible_ranges, rest, summary
from ctrldesign.plants.general.aspects.actuation import GeneralActuation
from ctrldesign.plants.general.aspects.equilibria import GeneralEquilibria
from ctrldesign.plants.general.aspects.limits import GeneralLimits
from ctrldesign.plants.general.aspects.sensing import GeneralSensing
from ctrldesign.plants.general.aspects.targets import GeneralTargets
from ctrldesign.plants.general.aspects.variation import GeneralVariation
from ctrldesign.plants.general.input_effort import InputEffort
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.plants.plant import Plant, signal_names
from ctrldesign.spec.limits import DELAYED_COMMANDS
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.calls import over_rows

if TYPE_CHECKING:
    import control

_PLOTTED = 6


class GeneralPlant(Plant):
    settings: GeneralSettings
    output_names: list[str]  # of the entries of `reading`
    estimate_spread: Array | None = None  # if given, it is the view of `as_estimated`

    def __init__(
        self,
        settings: GeneralSettings,
        dynamics: ca.Function,
        states: Sequence[str],
        inputs: Sequence[str],
    ) -> None:
        self.settings, self.dynamics = settings, dynamics
        self.parameters = np.array(list(settings.parameters.values()), dtype=float)
        self.state_channels, self.state_limits = self._channels(states)
        self.input_channels, self.input_limits = self._channels(inputs)
        numbers = [str(number + 1) for number in range(dynamics.size1_in(3))]
        self.disturbance_channel = Channel("disturbance", "", numbers)
        self.default_target = np.zeros(len(self.targets.tracked))
        self.typed_constraints = constraints.parsed(
            settings.constraints or [], dynamics, self.named
        )
        if self.variation.uncertain:
            possible_ranges.require_finite(self)

    @property
    def actuation(self) -> Actuation:
        return GeneralActuation(self)

    @property
    def sensing(self) -> Sensing:
        return GeneralSensing(self)

    @property
    def limits(self) -> Limits:
        return GeneralLimits(self)

    @property
    def targets(self) -> Targets:
        return GeneralTargets(self)

    @property
    def equilibria(self) -> Equilibria:
        return GeneralEquilibria(self)

    @property
    def variation(self) -> Variation:
        return GeneralVariation(self)

    @property
    def formula_names(self) -> list[str]:
        return [*self.output_names, *self.states, *self.inputs, *self.settings.parameters]

    def named(self, state: Expr, command: Expr, parameters: Expr) -> dict[str, Expr]:
        """All that a formula may name."""
        groups = [
            (self.output_names, self.reading(state, parameters)),
            (self.states, state),
            (self.inputs, command),
            (self.settings.parameters, parameters),
        ]
        return {name: values[i] for names, values in groups for i, name in enumerate(names)}

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        if self.stepping.by_differences and not (
            sample_time > self.period / 2 and _divides(self.period, sample_time)
        ):
            raise SpecError(
                f"the plant exists only every {f'{self.period:g} {self.time_unit}'.strip()}. "
                "Give a whole multiple of that.",
                "sample_time",
            )
        self._check_dead_times(sample_time)
        return self

    def _check_dead_times(self, sample_time: float) -> None:
        dead_times, most = self.actuation.dead_times, DELAYED_COMMANDS // len(self.inputs)
        if (samples := dead_times.max() / sample_time) > most + SAME_INSTANT:
            raise SpecError(
                f"the longest dead time is {samples:.6g} samples. That times the number of inputs is "
                f"over the limit of {DELAYED_COMMANDS}. Give a sample time of at least "
                f"{dead_times.max() / most:.12g}.",
                "sample_time",
            )
        for index in self.actuation.sampled_dead_times(sample_time).split_inputs:
            if self.period and DeadTimes.of([dead_times[index] / self.period]).split_inputs:
                raise SpecError(
                    f"the dead time of {self.inputs[index]} is {dead_times[index] / self.period:.9g} "
                    "of the plant's own periods, and a discrete plant has no instants between those. "
                    f"Give a whole multiple of {self.period:g} under plant.delays.",
                    "sample_time",
                )

    def as_estimated(self, spread: Array) -> Self:
        """The plant as a law behind an estimator sees it: every state, to within this spread."""
        plant = self._copy()
        plant.estimate_spread = spread
        return plant

    def _copy(self) -> Self:
        """It keeps this plant's states of rest, and forgets the functions that hold its outputs."""
        self.resting_at(ca.DM(self.default_target))
        plant = copy.copy(self)
        for name in ("_jacobians", "_error", "_read"):
            vars(plant).pop(name, None)
        return plant

    @property
    def measurements(self) -> list[str]:
        return self.output_names if self.estimate_spread is None else self.states

    @abstractmethod
    def reading(self, state: Expr, parameters: Expr) -> Expr: ...

    def measure(self, state: Expr) -> Expr:
        return self.reading(state, self.parameters) if self.estimate_spread is None else state

    @property
    def outputs_vary(self) -> bool:
        """Whether the parameters stand in the outputs."""
        return False

    def resting_with(self, target: Expr, parameters: Expr) -> tuple[Expr, Expr]:
        """`resting_at`, on a plant with these parameters."""
        return self._rest_function(ca.SX.sym("p", len(self.parameters)))(target, parameters)

    def _rest_function(self, parameters: Expr) -> ca.Function:
        x, p = ca.SX.sym("x", len(self.states)), ca.SX.sym("p", len(self.parameters))
        tracked = ca.Function("tracked", [x, p], [self.signals(self.targets.tracked, x, p)])
        return rest.of_outputs(self, tracked, self.must_rest, parameters)

    def _channels(self, names: Sequence[str]) -> tuple[list[Channel], tuple[Array, Array]]:
        ends = np.array([self.settings.limits.get(name, (-np.inf, np.inf)) for name in names])
        bounds = [pair[np.isfinite(pair)].tolist() for pair in ends]
        channels = [
            Channel(name, "", [""], finite, plotted=len(names) <= _PLOTTED or bool(finite))
            for name, finite in zip(names, bounds, strict=True)
        ]
        return channels, (ends[:, 0], ends[:, 1])

    @abstractmethod
    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        """The state and the input nearest to rest at which the named signals have these values."""

    @cached_property
    def _rest(self) -> tuple[Array, Array]:
        return self.trim(self.settings.operating_point or {})

    @property
    def rest_state(self) -> Array:  # type: ignore[override]
        return self._rest[0]

    @property
    def rest_input(self) -> Array:  # type: ignore[override]
        return self._rest[1]

    def signals(self, names: Sequence[str], state: Expr, parameters: Expr = None) -> Expr:
        """The named states or outputs."""
        known = self.output_names + self.states
        outputs = self.reading(state, self.parameters if parameters is None else parameters)
        return ca.vertcat(outputs, state)[[known.index(name) for name in names], :]

    def target_of(self, state: Expr) -> Expr:
        return (
            self.signals(self.targets.tracked, state)
            if self.settings.tracked
            else self.reading(state, self.parameters)
        )

    @property
    def must_rest(self) -> list[int]:
        """The states whose derivative is zero at a target."""
        return list(range(len(self.states)))

    @property
    def effort(self) -> Effort:
        return InputEffort(self)

    @property
    def named_parameters(self) -> dict[str, float]:
        return dict(zip(self.settings.parameters, self.parameters.tolist(), strict=False))

    @cached_property
    def typical_goal(self) -> Array:
        target = self.settings.typical_target
        return self.trim(target)[0] if target else self.rest_state

    def initial_state(self, initial: Initial) -> Array:
        initial.allow("state")
        given = initial.state or {}
        require_known(given, self.states, "state", "state")
        return np.array([given.get(name, 0.0) for name in self.states])

    def varied(self, true_plant: TruePlant) -> GeneralPlant:
        true_plant.allow("parameters")
        changed = true_plant.parameters or {}
        require_known(changed, list(self.settings.parameters), "parameter", "parameters")
        values = np.array(list((self.settings.parameters | changed).values()), dtype=float)
        values = np.append(values, self.parameters[len(values) :])
        if not np.isfinite(
            flat(self.dynamics(0, self.rest_state, self.rest_input, 0, values))
        ).all():
            raise SpecError("the plant has no finite derivative with these values.", "parameters")
        return self.with_parameters(values)

    def with_parameters(self, values: Array) -> Self:
        self.resting_at(ca.DM(self.default_target))  # the copy keeps the design model's rest states
        plant = self._copy() if self.outputs_vary else copy.copy(self)
        plant.parameters = values
        return plant

    def traces(self, states: Array, target: Array, target_rate: Array | float = 0.0) -> list[Trace]:
        outputs = over_rows(self._read, states)
        outputs, tracked = np.hsplit(outputs, [len(self.measurements)])
        found = [
            Trace(Channel("axis_error", "", self.targets.tracked, plotted=False), tracked - target)
        ]
        return found + [
            Trace(Channel(name, "", [""], plotted=index < _PLOTTED), outputs[:, [index]])
            for index, name in enumerate(self.measurements)
            if name not in self.states
        ]

    @cached_property
    def _read(self) -> ca.Function:
        state = ca.SX.sym("x", len(self.states))
        both = ca.vertcat(self.measure(state), self.target_of(state))
        return ca.Function("measure", [state], [ca.densify(both)])

    def linearize(self) -> control.StateSpace:
        """About the operating point: with D, and discrete if it is. Dead times are left out."""
        import control

        (a, b, _, c), n = self.jacobians(), len(self.states) - self.stepping.held_inputs
        if self.period:
            a, b = self.stepping.discretised(a, b, self.period)
        states, inputs, outputs = map(signal_names, (self.states[:n], self.inputs, self.outputs))
        through = c[:, n:] if self.stepping.held_inputs else 0
        return control.ss(
            a[:n, :n],
            b[:n],
            c[:, :n],
            through,
            self.period,
            states=states,
            inputs=inputs,
            outputs=outputs,
        )

    def describe(self) -> Evidence:
        return summary.described(self, self.settings)


def as_general(plant: Plant) -> GeneralPlant:
    """Narrows the type, in code that `require_general` guards."""
    if not isinstance(plant, GeneralPlant):
        raise TypeError(f"{plant!r} is neither a linear nor an equations plant")
    return plant


def require_general(plant: Plant, key: str) -> None:
    """Refuses a key that needs signals which the user has named."""
    if not isinstance(plant, GeneralPlant):
        raise SpecError("only a linear or an equations plant takes this. Remove it.", key)


def _divides(part: float, whole: float) -> bool:
    return math.isclose(whole / part, round(whole / part))
