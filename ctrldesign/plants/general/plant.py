"""A plant whose state is a plain vector in the user's own units."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Evidence, Trace
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.general import constraints, possible_ranges, rest, summary
from ctrldesign.plants.general.input_effort import InputEffort
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.plants.plant import Plant, signal_names
from ctrldesign.spec import limits
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.calls import over_rows

if TYPE_CHECKING:
    import control

_PLOTTED = 6
_MOVED, _FAR = 1e-9, 0.1  # how far a target is from rest, as shares of its size or of the move


class GeneralPlant(Plant):
    settings: GeneralSettings
    takes_formulas = True
    output_names: list[str]  # of the entries of `reading`
    _estimate_spread: Array | None = None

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
        self.default_target = np.zeros(len(self.tracked))
        if given := settings.rate_limits:
            lower, upper = np.array([given.get(name, (-np.inf, np.inf)) for name in inputs]).T
            self.rate_limits = lower, upper
        if settings.constraints:
            self.constraints, self._margins = constraints.parsed(
                settings.constraints, dynamics, self.named
            )
        if self.uncertain:
            possible_ranges.require_finite(self)

    def named(self, state: Expr, command: Expr, parameters: Expr) -> dict[str, Expr]:
        """All that a formula may name."""
        groups = [
            (self.output_names, self.reading(state, parameters)),
            (self.states, state),
            (self.inputs, command),
            (self.settings.parameters, parameters),
        ]
        return {name: values[i] for names, values in groups for i, name in enumerate(names)}

    def margins(self, state: Expr, command: Expr, parameters: Expr) -> Expr:
        return self._margins(state, command, parameters) if self.constraints else ca.SX(0, 1)

    @property
    def dead_times(self) -> Array:
        return np.array([(self.settings.delays or {}).get(name, 0.0) for name in self.inputs])

    @property
    def initial_input(self) -> Array:
        given = self.settings.initial_input or {}
        return np.clip([given.get(name, 0.0) for name in self.inputs], *self.input_limits)

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        if self.by_differences and not (
            sample_time > self.period / 2 and _divides(self.period, sample_time)
        ):
            raise SpecError(
                f"the plant exists only every {f'{self.period:g} {self.time_unit}'.strip()}. "
                "Give a whole multiple of that.",
                "sample_time",
            )
        for name, delay in zip(self.inputs, self.dead_times, strict=True):
            samples = delay / sample_time
            if samples > limits.DELAY + 0.5 or not _divides(sample_time, delay):
                fitting = delay / min(math.ceil(samples), limits.DELAY)
                raise SpecError(
                    f"the dead time of {name} is {samples:.6g} samples, and must be a whole number "
                    f"of them, up to {limits.DELAY}. Give a sample time such as {fitting:.12g}.",
                    "sample_time",
                )
        if len(self.inputs) * max(self.dead_samples(sample_time)) > limits.DELAYED_COMMANDS:
            raise SpecError(
                f"the number of inputs, times the samples in the longest dead time, is over the "
                f"limit of {limits.DELAYED_COMMANDS}. Lengthen the sample time.",
                "sample_time",
            )
        return self

    def as_estimated(self, spread: Array) -> Self:
        """The plant as a law behind an estimator sees it: every state, to within this spread."""
        plant = self._copy()
        plant._estimate_spread = spread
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
        return self.output_names if self._estimate_spread is None else self.states

    @abstractmethod
    def reading(self, state: Expr, parameters: Expr) -> Expr: ...

    def measure(self, state: Expr) -> Expr:
        return self.reading(state, self.parameters) if self._estimate_spread is None else state

    @property
    def outputs_vary(self) -> bool:
        """Whether the parameters stand in the outputs."""
        return False

    def resting_with(self, target: Expr, parameters: Expr) -> tuple[Expr, Expr]:
        """`resting_at`, on a plant with these parameters."""
        return self._rest_function(ca.SX.sym("p", len(self.parameters)))(target, parameters)

    def _rest_function(self, parameters: Expr) -> ca.Function:
        x, p = ca.SX.sym("x", len(self.states)), ca.SX.sym("p", len(self.parameters))
        tracked = ca.Function("tracked", [x, p], [self.signals(self.tracked, x, p)])
        return rest.of_outputs(self, tracked, self._must_rest, parameters)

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

    @property
    def tracked(self) -> list[str]:
        return self.settings.tracked or self.output_names

    @property
    def output_noise(self) -> Array:
        noise = self.settings.noise
        return np.array([noise.get(name, 0.0) for name in self.output_names] if noise else [])

    def state_noise(self, sample_time: float) -> Array | None:
        if self._estimate_spread is not None:
            return self._estimate_spread if self.settings.noise else None
        noise = self.settings.noise
        return np.array([noise.get(name, 0.0) for name in self.states]) if noise else None

    def signals(self, names: Sequence[str], state: Expr, parameters: Expr = None) -> Expr:
        """The named states or outputs."""
        known = self.output_names + self.states
        outputs = self.reading(state, self.parameters if parameters is None else parameters)
        return ca.vertcat(outputs, state)[[known.index(name) for name in names], :]

    def target_of(self, state: Expr) -> Expr:
        return (
            self.signals(self.tracked, state)
            if self.settings.tracked
            else self.reading(state, self.parameters)
        )

    def must_arrive(self) -> Array:
        return (
            self.tracked_rows(self.rest_state) if self.settings.tracked else super().must_arrive()
        )

    @property
    def _must_rest(self) -> list[int]:
        return list(range(len(self.states)))

    def trim_at(self, target: Array, state: Array | None = None) -> Array:
        resting, command = map(flat, self.resting_at(ca.DM(target)))
        state = resting if state is None else state
        for _ in range(6 * (self.named_parameters != self.settings.parameters)):
            effect = self.jacobians_at(state, command)[1][self._must_rest] * self.input_scale
            drift = flat(self.slope(state, command))[self._must_rest]
            if not (np.isfinite(effect).all() and np.isfinite(drift).all()):
                break
            change = self.input_scale * np.linalg.lstsq(effect, drift)[0]
            command = np.clip(command - change, *self.input_limits)
        return command

    @property
    def effort(self) -> Effort:
        return InputEffort(self)

    @property
    def named_parameters(self) -> dict[str, float]:
        return dict(zip(self.settings.parameters, self.parameters.tolist(), strict=False))

    @property
    def typical_error(self) -> Array:
        return self.initial_state(Initial(state=self.settings.typical_start)) - self.typical_goal

    @cached_property
    def typical_goal(self) -> Array:
        target = self.settings.typical_target
        return self.trim(target)[0] if target else self.rest_state

    def initial_state(self, initial: Initial) -> Array:
        initial.allow("state")
        given = initial.state or {}
        require_known(given, self.states, "state", "state")
        return np.array([given.get(name, 0.0) for name in self.states])

    def target_vector(self, target: Target) -> Array:
        target.allow("state")
        given = target.state or {}
        require_known(given, list(dict.fromkeys(self.states + self.measurements)), "state", "state")
        for name, value in given.items():
            lower, upper = self.settings.limits.get(name, (value, value))
            if not lower <= value <= upper:
                raise SpecError(
                    "this is beyond the state's limit. Move one of them.", "state", name
                )
            if self.settings.tracked and name not in self.tracked:
                cause = "the plant's `tracked` leaves this free. Add it there, or remove it here."
                raise SpecError(cause, "state", name)
        if not given or all(name in given for name in self.tracked):
            return np.array([given.get(name, 0.0) for name in self.tracked])
        return flat(self.target_of(ca.DM(self.trim(given)[0])))

    def target_remarks(self, initial: Initial, target: Target) -> list[str]:
        given = target.state or dict.fromkeys(self.tracked, 0.0)
        names, wanted = list(given), np.array(list(given.values()))
        start = self.initial_state(initial)
        goal, holding = self.resting_at(ca.DM(self.target_vector(target)))
        found, first = (flat(self.signals(names, ca.DM(each))) for each in (goal, start))
        if target.state:
            self._require_allowed(start, goal, holding)
        shares = abs(found - wanted) / (np.maximum(abs(wanted), abs(first - wanted).max()) + 1e-300)
        moved = ", ".join(
            f"{name} = {value:.6g}"
            for name, value, share in zip(names, found, shares, strict=True)
            if share > _MOVED
        )
        if target.state and shares.max() > _FAR:
            raise SpecError(
                f"the plant cannot rest here, and the nearest state of rest has {moved}. Change the "
                "target, or list only what must arrive in the plant's `tracked`.",
                "state",
            )
        if shares.max() <= _MOVED or (not wanted.any() and abs(found).max() < _MOVED):
            return []
        return [f"The target is no state of rest, so the laws steer to the nearest one: {moved}."]

    def _require_allowed(self, start: Array, goal: Expr, holding: Expr) -> None:
        """A constraint on what a target leaves free says nothing against the target."""
        if not self.constraints or len(self.tracked) < min(len(self.inputs), len(self.states)):
            return
        ends = (flat(self.margins(each, holding, self.parameters)) for each in (start, goal))
        free = [i for i in range(len(self.states)) if i not in self._must_rest]
        loose = ca.DM(self._margins.sparsity_jac(0, 0), 1).full()[:, free].any(axis=1)
        for text, first, last, is_loose in zip(self.constraints, *ends, loose, strict=True):
            if last < -1e-6 * abs(first) - 1e-12 and not is_loose:
                cause = f'at rest here, the plant breaks "{text}" by {-last:.3g}. Move one of them.'
                raise SpecError(cause, "state")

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
        return self._with_parameters(values)

    def _with_parameters(self, values: Array) -> Self:
        self.resting_at(ca.DM(self.default_target))  # the copy keeps the design model's rest states
        plant = self._copy() if self.outputs_vary else copy.copy(self)
        plant.parameters = values
        return plant

    def can_vary(self) -> dict[str, Sequence[str]]:
        return super().can_vary() | {"parameters": list(self.settings.parameters)}

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        found, known = list(self.parameters), list(self.settings.parameters)
        for index, each in enumerate(self.uncertain):  # the parameters come first
            if each.kind == "parameters":
                found[known.index(each.name)] = values["parameters"][index]
        return ca.vertcat(ca.DM(0, 1), *found)

    def _with_values(self, values: Mapping[str, Expr]) -> Self:
        return self._with_parameters(flat(self.parameters_with(values)))

    def traces(self, states: Array, target: Array, target_rate: Array | float = 0.0) -> list[Trace]:
        outputs = over_rows(self._read, states)
        outputs, tracked = np.hsplit(outputs, [len(self.measurements)])
        found = [Trace(Channel("axis_error", "", self.tracked, plotted=False), tracked - target)]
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

        (a, b, _, c), n = self.jacobians(), len(self.states) - self.held_inputs
        if self.period:
            a, b = self.discretised(a, b, self.period)
        states, inputs, outputs = map(signal_names, (self.states[:n], self.inputs, self.outputs))
        through = c[:, n:] if self.held_inputs else 0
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
    assert plant.takes_formulas
    return cast(GeneralPlant, plant)


def _divides(part: float, whole: float) -> bool:
    return math.isclose(whole / part, round(whole / part))
