"""What every plant offers to guidance, controllers and simulation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Chart, Evidence, Trace
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.sensors import Sensors
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.integrators import exponential_step, exponential_weights, runge_kutta
from ctrldesign.symbolic.loops import all_finite, repeated

if TYPE_CHECKING:
    import control

_ZERO_TRIM = 1e-9  # a smaller trim is what a solver left of zero


class PlantSettings(Settings):
    """The [plant] table of a spec."""

    kind: str
    needs_plans: ClassVar[bool] = (
        False  # whether failures can leave it a target that only a plan reaches
    )

    @abstractmethod
    def build(self) -> Plant: ...

    def in_study(self, initial: Initial, target: Target) -> Self:
        """The settings with the defaults that they take from a study's first scenario."""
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
    least_substeps = 4  # of a sample, in simulation: more than any law's model takes
    linear_enough = True  # whether one linearisation a sample keeps up with it
    stiff = False  # whether the linearisation holds fast modes that a step must not resolve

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

    @property
    def input_scale(self) -> Array:
        """Half of each input's range. An input without one takes its trim value, or 1."""
        lower, upper = self.input_limits
        fallback = np.where(abs(self.rest_input) > _ZERO_TRIM, abs(self.rest_input), 1.0)
        return np.where(np.isfinite(upper - lower), (upper - lower) / 2, fallback)

    @property
    def typical_error(self) -> Array:
        """How far a typical run starts from the rest point, in `deviations`."""
        return np.zeros(len(self.deviations))

    def underactuated(self, health: Expr) -> Expr:
        """1 if no smooth feedback can bring it to its target on these actuators."""
        return 0

    def __repr__(self) -> str:
        return f"<{self.settings.kind} plant: states {self.states}, inputs {self.inputs}>"

    def slope(self, state: Expr, command: Expr) -> Expr:
        """The state's derivative with the nominal parameters and no disturbance."""
        return self.dynamics(0, state, command, 0, self.parameters)

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        """The state a sample later, as a law predicts it."""
        return runge_kutta(lambda x: self.slope(x, command), state, sample_time)

    def measure(self, state: Expr) -> Expr:
        return state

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

    def target_of(self, state: Expr) -> Expr:
        """The part of a state that a target prescribes."""
        return self.measure(state)

    def target_distance(self, one: Expr, other: Expr) -> Expr:
        """How far apart two targets are, as one number in `error_unit`."""
        return ca.norm_inf(one - other)

    def error(self, state: Expr, target: Expr) -> Expr:
        return self.target_distance(self.target_of(state), target)

    def errors(self, states: Array, target: Array) -> Array:
        """`error` for each row of states, as a column."""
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
    def traces(self, states: Array, target: Array) -> list[Trace]:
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

    def jacobians(self) -> tuple[Array, Array, Array, Array]:
        """A, B, the disturbance's matrix, and C, about the rest point, in `deviations`."""
        deviation = ca.SX.sym("deviation", len(self.deviations))
        command = ca.SX.sym("u", len(self.inputs))
        disturbance = ca.SX.sym("d", self.dynamics.size1_in(3))
        state = ca.SX.sym("x", len(self.states))
        slope = self.dynamics(0, state, command, disturbance, self.parameters)
        moving = ca.jtimes(self.difference(state, ca.DM(self.rest_state)), state, slope)
        moving, output = ca.substitute(
            [moving, self.linear_output(state)],
            [state],
            [self.displaced(ca.DM(self.rest_state), deviation)],
        )
        arguments = [deviation, command, disturbance]
        matrices = [
            *(ca.jacobian(moving, each) for each in arguments),
            ca.jacobian(output, deviation),
        ]
        a, b, e, c = ca.Function("jacobians", arguments, matrices)(0, self.rest_input, 0)
        return a.full(), b.full(), e.full(), c.full()

    def linearize(self) -> control.StateSpace:
        """The linear model about the rest point, with named states, inputs and outputs."""
        import control

        a, b, _, c = self.jacobians()
        states, inputs, outputs = map(signal_names, (self.deviations, self.inputs, self.outputs))
        return control.ss(a, b, c, 0, states=states, inputs=inputs, outputs=outputs)

    def step_weights(self, span: float, substeps: int) -> Array:
        """The `weights` of `stepper` for this plant's parameters: nothing, unless it is stiff."""
        if not self.stiff:
            return np.zeros(0)
        linear = self._state_jacobian(0, self.rest_state, self.rest_input, 0, self.parameters)
        return flat(np.hstack(exponential_weights(linear.full(), span / substeps)))

    def stepper(
        self, span: float, substeps: int, disturbance: ca.Function | None = None
    ) -> ca.Function:
        """Integrates over `span` with a held input: (t and x, u, parameters, weights) -> t and x.

        `disturbance` maps (t, x) to the disturbance.
        """
        return repeated(self._substep(span / substeps, disturbance), substeps)

    def _substep(self, step: float, disturbance: ca.Function | None) -> ca.Function:
        n = len(self.states)
        symbol = ca.MX.sym if self.stiff else ca.SX.sym
        clocked, command = symbol("clocked", 1 + n), symbol("u", len(self.inputs))
        parameters = symbol("parameters", len(self.parameters))
        weights = symbol("weights", 5 * n * n * self.stiff)
        start, state = clocked[0], clocked[1:]

        def slope(t: Expr, x: Expr) -> Expr:
            return self.dynamics(t, x, command, disturbance(t, x) if disturbance else 0, parameters)

        if self.stiff:
            frame = self.local_frame(state)
            local = exponential_step(
                lambda fraction, z: frame.T @ slope(start + fraction * step, frame @ z),
                frame.T @ state,
                ca.horzsplit(ca.reshape(weights, n, 5 * n), n),
            )
            after = ca.vertcat(start + step, frame @ local)
        else:
            after = runge_kutta(lambda z: ca.vertcat(1, slope(z[0], z[1:])), clocked, step)
        return ca.Function("integrate", [clocked, command, parameters, weights], [after])

    @cached_property
    def _error(self) -> ca.Function:
        state, target = ca.SX.sym("x", len(self.states)), ca.SX.sym("r", len(self.default_target))
        return ca.Function("distance", [state, target], [self.error(state, target)])

    @cached_property
    def _state_jacobian(self) -> ca.Function:
        return self.dynamics.factory("state_jacobian", self.dynamics.name_in(), ["jac:xdot:x"])
