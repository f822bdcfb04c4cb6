"""What every plant offers to guidance, controllers and simulation."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Complex, Designed, Expr, flat
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Channel, Chart, Evidence, Trace
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.coordinates import Coordinates
from ctrldesign.plants.effort import Effort, Matrices
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.uncertainty import Uncertain, Uncertainty
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.integrators import (
    runge_kutta,
    zero_order_hold,
)
from ctrldesign.symbolic.loops import all_finite

if TYPE_CHECKING:
    import control

_ZERO_TRIM = 1e-9  # a smaller trim is what a solver left of zero


class PlantSettings(Settings):
    """The [plant] table of a spec."""

    kind: str
    uncertainty: Uncertainty | None = None
    """The ranges within which the true plant lies. `stability_margin`, the `mu` method, robust plans
    and a campaign's draws all take them from here."""
    needs_plans: ClassVar[bool] = (
        False  # whether failures can leave it a target that only a plan reaches
    )

    @abstractmethod
    def build(self) -> Plant: ...

    def in_study(self, initial: Initial, target: Target | None) -> Self:
        """The settings with the defaults that they take from a study's first scenario.

        `target` is None if no controller is to steer to one.
        """
        return self


def columns(channels: Sequence[Channel]) -> list[str]:
    return [name for channel in channels for name in channel.columns]


def signal_names(names: Sequence[str]) -> list[str]:
    """Names as python-control takes them: it keeps "." for itself."""
    return [name.replace(".", "_") for name in names]


class Plant(ABC):
    """One function xdot = dynamics(t, x, u, disturbance, parameters), with named signals.

    The defaults suit a plant whose state is a plain vector and is measured. Methods that take
    an Expr work on SX and MX symbols and on DM numbers.
    """

    settings: PlantSettings
    dynamics: ca.Function
    parameters: Array
    state_channels: Sequence[Channel]
    input_channels: Sequence[Channel]
    sensor_channels: Sequence[Channel] = ()  # what is measured beside the states
    disturbance_channel: Channel
    input_limits: tuple[Array, Array]
    state_limits: tuple[Array, Array]
    rest_state: Array  # with `rest_input`, the point that `linearize` works about
    rest_input: Array
    default_target: Array
    error_unit = ""  # of `error`
    error_is_a_turn = False  # if so, it wraps at half a turn
    settling_band: float | None = None  # by default, a share of each run's first error
    time_unit = "s"
    planner = "point_to_point"  # which of guidance's minimum-time planners suits it
    reduced_by = "order"  # the key by which a linear method makes its design model smaller
    weight_keys: Sequence[str] = ("state", "input")  # those of a controller's `weights` that it has
    sensors: Sensors | None = None
    lag = 0.0  # the time constant with which each actuator follows its command
    period = 0.0  # of a discrete plant, which has no motion between its samples
    held_inputs = 0  # how many of the last states only hold the inputs, for direct feedthrough
    by_differences = False  # if so, `dynamics` is the state's change in a period, over the period
    least_substeps = 4  # of a sample, in simulation: more than any law's model takes
    linear_enough = True  # whether one linearisation a sample keeps up with it
    stiff = False  # whether the linearisation holds fast modes that a step must not resolve
    gains: Array | float = 1.0  # what each actuator gives of its command, unknown to any controller
    takes_formulas = False  # whether it is a GeneralPlant
    constraints: Sequence[str] = ()  # one text for each entry of `margins`
    rate_limits: tuple[Array, Array] | None = None  # on each input's change in a unit of time

    @cached_property
    def states(self) -> list[str]:
        return columns(self.state_channels)

    @cached_property
    def inputs(self) -> list[str]:
        return columns(self.input_channels)

    @property
    def measurements(self) -> list[str]:
        return self.states

    @property
    def deviations(self) -> list[str]:
        """The names of the entries of `difference`, which are the states of `linearize`."""
        return self.states

    @property
    def outputs(self) -> list[str]:
        """The names of the entries of `linear_output`."""
        return self.measurements

    @property
    def output_noise(self) -> Array:
        """Each measurement's standard deviation, or nothing if none has white noise of its own."""
        return np.zeros(0)

    @property
    def actuator_count(self) -> int:
        """The length of `health`: the first so many inputs can fail."""
        return len(self.inputs)

    @property
    def wheel_count(self) -> int:
        return 0

    @property
    def model(self) -> Plant:
        """The plant as a law that measures no modes sees it. Its state leads the measurement."""
        return self

    @property
    @abstractmethod
    def effort(self) -> Effort:
        """What a linear law commands and sees of this plant."""

    @property
    def state_is_measured(self) -> bool:
        """Whether one measurement gives the whole state."""
        if self.measurements == self.states:
            return True
        return int(np.linalg.matrix_rank(self.jacobians()[3])) == len(self.states)

    @property
    def dispersible(self) -> set[str]:
        """The keys of a campaign's `dispersion` that apply."""
        return {"parameters", "state"}

    @property
    def named_parameters(self) -> dict[str, float]:
        """The entries of `parameters` that a spec names."""
        return {}

    @cached_property
    def uncertain(self) -> list[Uncertain]:
        """What the spec's `uncertainty` lets vary."""
        with under("uncertainty"):
            stated = self.settings.uncertainty
            return stated.quantities(self.can_vary()) if stated else []

    @property
    def own_deviations(self) -> Array:
        """Those at which `perturbed` changes nothing. A parameter need not lie in its range's middle."""
        named = self.named_parameters
        return np.array(
            [
                (named.get(each.name, each.middle) - each.middle) / each.reach
                for each in self.uncertain
            ]
        )

    def can_vary(self) -> dict[str, Sequence[str]]:
        """For each key of `uncertainty` that applies, the names of its quantities."""
        return {"gain": [f"gain of {name}" for name in self.inputs]}

    def uncertain_values(self, deviations: Expr) -> dict[str, Expr]:
        """A column for each kind, given a deviation for each of `uncertain`."""
        found: dict[str, list[Expr]] = {}
        for index, each in enumerate(self.uncertain):
            found.setdefault(each.kind, []).append(each.value(deviations[index]))
        return {kind: ca.vcat(values) for kind, values in found.items()}

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        """`parameters`, with these `uncertain_values`. The gains are no part of them."""
        return self.parameters

    def perturbed(self, deviations: Array) -> Self:
        """The true plant with these deviations, one for each of `uncertain`."""
        values = self.uncertain_values(ca.DM(deviations))
        plant = self._with_values(values)
        plant.gains = flat(values.get("gain", 1.0))
        return plant

    def _with_values(self, values: Mapping[str, Expr]) -> Self:
        return copy.copy(self)

    @property
    def input_scale(self) -> Array:
        """Half of each input's range. An input without one takes its trim value, or 1."""
        lower, upper = self.input_limits
        fallback = np.where(abs(self.rest_input) > _ZERO_TRIM, abs(self.rest_input), 1.0)
        return np.where(np.isfinite(upper - lower), (upper - lower) / 2, fallback)

    @property
    def typical_error(self) -> Array:
        """How far a typical run starts from its end, in `deviations`."""
        return np.zeros(len(self.deviations))

    @property
    def typical_goal(self) -> Array:
        """The state at which a typical run ends."""
        return self.rest_state

    @property
    def tracked(self) -> list[str]:
        """The names of the entries of a target."""
        return self.measurements[: len(self.default_target)]

    @property
    def target_rates(self) -> list[str]:
        """The names of the entries of `target_rate`, or none if it follows no moving target."""
        return []

    @property
    def free_turn(self) -> Array | None:
        """The direction in `deviations` of a turn that no target prescribes, if there is one."""
        return None

    def without_free_turn(self, weights: Array) -> Array:
        """A cost's matrix on `deviations`, with no weight on that turn."""
        if self.free_turn is None:
            return weights
        kept = np.eye(len(weights)) - np.outer(*[self.free_turn[: len(weights)]] * 2)
        return kept @ weights @ kept

    def room(self, state: Expr) -> Expr:
        """What must not be negative, beyond the limits on single states."""
        return ca.SX(0, 1)

    @cached_property
    def has_further_limits(self) -> bool:
        return bool(self.room(ca.SX.sym("x", len(self.states))).numel())

    def margins(self, state: Expr, command: Expr, parameters: Expr) -> Expr:
        """By how much each of `constraints` holds. It is negative where one is broken."""
        return ca.SX(0, 1)

    @property
    def dead_times(self) -> Array:
        return np.zeros(len(self.inputs))

    def dead_samples(self, sample_time: float) -> list[int]:
        return [round(each / sample_time) for each in self.dead_times]

    @property
    def initial_input(self) -> Array:
        """What was commanded before the first sample."""
        return np.zeros(len(self.inputs))

    @property
    def least_response_time(self) -> float:
        """What dead times and rate limits take, before an input can act in full."""
        slowest = np.abs(self.rate_limits).min(axis=0) if self.rate_limits else np.inf
        return float(np.max(self.dead_times + self.input_scale / slowest))

    def within_rate_limits(self, command: Expr, last: Expr, sample_time: float) -> Expr:
        if not self.rate_limits:
            return command
        return clip(command, *(last + sample_time * each for each in self.rate_limits))

    def latency(self, sample_time: float) -> float:
        """The sensors' delay, in whole samples, plus the actuators' lag."""
        late = self.sensors.delay_samples(sample_time) if self.sensors else 0
        return late * sample_time + self.lag

    def state_noise(self, sample_time: float) -> Array | None:
        """The standard deviation of each state's reading, if the sensors are noisy."""
        return None

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        """The plant under a controller with this sample time and, if it is designed, these numbers."""
        return self

    def designed_numbers(self) -> Designed:
        """What a controller saves of this plant beyond its settings."""
        return {}

    def underactuated(self, health: Expr) -> Expr:
        """1 if no smooth feedback can bring it to its target on these actuators."""
        return 0

    def __repr__(self) -> str:
        return f"<{self.settings.kind} plant: states {self.states}, inputs {self.inputs}>"

    def slope(self, state: Expr, command: Expr) -> Expr:
        """The state's derivative with the nominal parameters and no disturbance."""
        return self.dynamics(0, state, command, 0, self.parameters)

    def implicit(self, state: Expr, command: Expr, parameters: Expr) -> tuple[Expr, Expr, Expr]:
        """`dynamics` before its mass matrix is inverted: new symbols, the slope, and what must vanish."""
        return ca.SX(0, 1), self.dynamics(0, state, command, 0, parameters), ca.SX(0, 1)

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        """The state a sample later, as a law predicts it."""
        return runge_kutta(lambda x: self.slope(x, command), state, sample_time)

    def measure(self, state: Expr) -> Expr:
        return state

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        """`measure`, on a plant with these parameters."""
        return self.measure(state)

    def state_from(self, measurement: Expr) -> Expr:
        """The state as far as one measurement tells it, and at rest otherwise."""
        known = len(self.model.states)
        return ca.vertcat(measurement[:known], self.rest_state[known:])

    def linear_output(self, state: Expr) -> Expr:
        """The measurement in coordinates that have no constraint among them."""
        return self.measure(state)

    def difference(self, state: Expr, reference: Expr) -> Expr:
        """`state` less `reference`, in coordinates that have no constraint among them."""
        return state - reference

    def displaced(self, reference: Expr, deviation: Expr) -> Expr:
        """The inverse of `difference`, to first order."""
        return reference + deviation

    def coordinates(self, keep_wheels: bool) -> Coordinates:
        """The fewest in which a solver can work. The wheels' momenta matter if `keep_wheels`."""
        return Coordinates(len(self.states))

    def aligned(self, state: Expr, near: Expr) -> Expr:
        """Of the vectors that stand for the same state, the one closest to `near`."""
        return state

    def cleaned(self, measurement: Expr) -> tuple[Expr, Expr]:
        """The measurement in one standard form, and whether it is usable."""
        return measurement, all_finite(measurement)

    def admissible(self, command: Expr, state: Expr, sample_time: float) -> Expr:
        """The nearest command that the actuators can hold for one sample."""
        return clip(command, *self.input_limits)

    def local_frame(self, state: Expr) -> Expr:
        """An orthogonal T such that in T' x the plant, near `state`, looks as it does at rest."""
        return ca.DM.eye(len(self.states))

    @abstractmethod
    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        """The state and the input that hold `target`."""

    def resting_near(self, measurement: Expr) -> Expr:
        """The state of rest that gives about this measurement."""
        return self.resting_at(measurement[: len(self.default_target)])[0]

    def trim_at(self, target: Array, state: Array | None = None) -> Array:
        """The input that best holds `state`, or that of `resting_at`, with this plant's own parameters."""
        return self.rest_input

    def must_arrive(self) -> Array:
        """Rows on `deviations`: what the end of a minimum-time move prescribes."""
        return np.eye(len(self.deviations))

    def rest_after(self, start: Array, target: Array, health: Array) -> Array:
        """The state in which a run from `start` comes to rest at `target`."""
        return flat(self.resting_at(ca.DM(target))[0])

    def conserved(self, state: Array, health: Array, keep_spare: bool) -> tuple[Array, Array]:
        """The projection and the lift that remove the `deviations` which conservation fixes."""
        return np.eye(len(self.deviations)), np.eye(len(self.deviations))

    def holding(self, reference: Expr, state: Expr, health: Expr) -> tuple[Expr, Expr]:
        """A reference at rest and its command, where those depend on the present state."""
        return self.resting_at(self.target_of(reference))

    def target_remarks(self, initial: Initial, target: Target) -> list[str]:
        """How this target is moved to a state of rest. Raises SpecError if that is far."""
        return []

    def target_of(self, state: Expr) -> Expr:
        """The part of a state that a target prescribes."""
        return self.measure(state)

    def nearest_target(self, state: Expr, target: Expr) -> Expr:
        """Of the targets that mean the same, the one nearest this state."""
        return target

    def target_distance(self, one: Expr, other: Expr) -> Expr:
        """How far apart two targets are, as one number in `error_unit`."""
        return ca.norm_inf(one - other)

    def error(self, state: Expr, target: Expr) -> Expr:
        return self.target_distance(self.target_of(state), target)

    def errors(self, states: Array, target: Array) -> Array:
        """`error` for each row of states, as a column. `target` is one, or one for each row."""
        return over_rows(self._error, states, target)

    def distance(self, state: Expr, other: Expr) -> Expr:
        return self.error(state, self.target_of(other))

    @abstractmethod
    def initial_state(self, initial: Initial) -> Array: ...

    @abstractmethod
    def target_vector(self, target: Target) -> Array: ...

    @abstractmethod
    def varied(self, true_plant: TruePlant) -> Plant:
        """A plant with the same `dynamics` and other `parameters`."""

    @abstractmethod
    def traces(self, states: Array, target: Array, target_rate: Array | float = 0.0) -> list[Trace]:
        """What an engineer plots of a run's states, given one row a sample."""

    @abstractmethod
    def describe(self) -> Evidence:
        """The plant's page of the report."""

    def initial_estimate(self, initial: Initial) -> Array | None:
        """The state that an observer believes at the start, if the scenario gives one."""
        return None

    def cautions(self, states: Array) -> list[str]:
        """What a reader must know of a run that left the model's range."""
        return []

    def snapshots(self, times: Array, states: Array) -> list[Chart]:
        """Pictures of a run that are no time history, such as the deformed structure."""
        return []

    def checked_target(self, target: Array) -> Array:
        """A caller's target, or a SpecError."""
        if target.shape != self.default_target.shape or not np.isfinite(target).all():
            size = len(self.default_target)
            raise SpecError(f"expected {size} finite numbers, not {target.tolist()}.", "target")
        return target

    def standard_target(self, target: Expr) -> tuple[Expr, Expr]:
        """`checked_target` on symbols: the target in one standard form, and whether it is usable."""
        return target, all_finite(target)

    def jacobians(self) -> Matrices:
        """A, B, the disturbance's matrix, and C, about the rest point, in `deviations`."""
        return self.jacobians_at(self.rest_state, self.rest_input)

    def jacobians_at(self, state: Array, command: Array) -> Matrices:
        a, b, e, c = self._jacobians(state, command, self.parameters, 0, 0)
        return a.full(), b.full(), e.full(), c.full()

    def tracked_rows(self, state: Array) -> Array:
        """The slope of the error's components in `deviations`, at this state."""
        deviation = ca.SX.sym("deviation", len(self.deviations))
        tracked = self.target_of(self.displaced(ca.DM(state), deviation))
        return ca.Function("tracked", [deviation], [ca.jacobian(tracked, deviation)])(0).full()

    def discretised(self, a: Array, b: Array, span: float) -> tuple[Array, Array]:
        """The exact (A, B) over `span` of this plant's Jacobians, for an input that is held."""
        if not self.by_differences:
            return zero_order_hold(a, b, span)
        n, m = b.shape
        step = np.eye(n + m) + self.period * np.block([[a, b], [np.zeros((m, n + m))]])
        whole = np.linalg.matrix_power(step, max(round(span / self.period), 1))
        return whole[:n, :n], whole[:n, n:]

    def poles(self, a: Array) -> Complex:
        """The poles of this plant's Jacobian A. For a discrete plant, log(z) / period."""
        values = np.linalg.eigvals(a).astype(complex)
        if not self.by_differences:
            return values
        return (
            np.log(1 + self.period * values + 1e-12j * (self.period * values.real < -0.999))
            / self.period
        )

    def with_lag(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Jacobians with the actuators' outputs as further states, if those lag."""
        if not self.lag:
            return a, b
        lagging = np.eye(self.actuator_count, b.shape[1])
        below = np.hstack([np.zeros((len(lagging), len(a))), -np.eye(len(lagging)) / self.lag])
        return (
            np.vstack([np.hstack([a, b @ lagging.T]), below]),
            np.vstack([b - b @ lagging.T @ lagging, lagging / self.lag]),
        )

    def linearize(self) -> control.StateSpace:
        """The linear model about the rest point, with named states, inputs and outputs."""
        import control

        a, b, _, c = self.jacobians()
        a, b = self.with_lag(a, b)
        states = [*self.deviations, *(f"{name}_delivered" for name in self.inputs)][: len(a)]
        states, inputs, outputs = map(signal_names, (states, self.inputs, self.outputs))
        c = c @ np.eye(c.shape[1], len(a))
        return control.ss(a, b, c, 0, states=states, inputs=inputs, outputs=outputs)

    def deviations_slope(self, state: ca.SX, point: Expr, slope: Expr) -> Expr:
        """How fast `difference` changes, given the symbolic state's slope."""
        return ca.jtimes(self.difference(state, point), state, slope)

    @cached_property
    def _jacobians(self) -> ca.Function:
        point, state = ca.SX.sym("point", len(self.states)), ca.SX.sym("x", len(self.states))
        deviation = ca.SX.sym("deviation", len(self.deviations))
        command = ca.SX.sym("u", len(self.inputs))
        disturbance = ca.SX.sym("d", self.dynamics.size1_in(3))
        parameters = ca.SX.sym("parameters", len(self.parameters))
        slope = self.dynamics(0, state, command, disturbance, parameters)
        moving, output = ca.substitute(
            [self.deviations_slope(state, point, slope), self.linear_output(state)],
            [state],
            [self.displaced(point, deviation)],
        )
        matrices = [ca.jacobian(moving, each) for each in (deviation, command, disturbance)]
        matrices.append(ca.jacobian(output, deviation))
        return ca.Function(
            "jacobians", [point, command, parameters, deviation, disturbance], matrices
        )

    @cached_property
    def _error(self) -> ca.Function:
        state, target = ca.SX.sym("x", len(self.states)), ca.SX.sym("r", len(self.default_target))
        return ca.Function("distance", [state, target], [self.error(state, target)])
