"""What every plant offers to guidance, controllers and simulation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Chart, Evidence, Trace
from ctrldesign.plants.aspects.actuation import Actuation
from ctrldesign.plants.aspects.defaults import Defaults
from ctrldesign.plants.aspects.environment import Environment
from ctrldesign.plants.aspects.equilibria import Equilibria
from ctrldesign.plants.aspects.geometry import Geometry
from ctrldesign.plants.aspects.limits import Limits
from ctrldesign.plants.aspects.sensing import Sensing
from ctrldesign.plants.aspects.stepping import Stepping
from ctrldesign.plants.aspects.targets import Targets
from ctrldesign.plants.aspects.variation import Variation
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.effort import Effort, Matrices
from ctrldesign.plants.released import released_member
from ctrldesign.plants.uncertainty import Uncertainty
from ctrldesign.recent import Recent
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.jacobians import Jacobians

if TYPE_CHECKING:
    import control

_ZERO_TRIM = 1e-9  # a smaller trim is what a solver left of zero
_MANY_STATES = 50
_state_jacobians = Recent[Jacobians](16)


class PlantSettings(Settings):
    """The [plant] table of a spec."""

    kind: str
    uncertainty: Uncertainty | None = None
    """The true plant's ranges, for `stability_margin`, `mu`, robust plans and campaigns."""
    # Whether failures can leave it a target that only a plan reaches.
    needs_plans: ClassVar[bool] = False

    @abstractmethod
    def build(self) -> Plant: ...

    def require_kind(self, kinds: Sequence[str], method: str) -> None:
        """Refuses a method that is written for other kinds of plant."""
        if self.kind not in kinds:
            needed = " or ".join(kinds)
            cause = f'"{method}" needs a {needed} plant, not "{self.kind}". Choose another method.'
            raise SpecError(cause, "method")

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

    What differs between kinds of plant is asked of its aspects, from `defaults` to `variation`.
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
    time_unit = "s"
    gains: Array | float = 1.0  # what each actuator gives of its command, unknown to any controller
    defaults = Defaults()
    stepping = Stepping()

    @property
    def actuation(self) -> Actuation:
        return Actuation(self)

    @property
    def sensing(self) -> Sensing:
        return Sensing(self)

    @property
    def limits(self) -> Limits:
        return Limits(self)

    @property
    def targets(self) -> Targets:
        return Targets(self)

    @property
    def geometry(self) -> Geometry:
        return Geometry(self)

    @property
    def equilibria(self) -> Equilibria:
        return Equilibria(self)

    @property
    def variation(self) -> Variation:
        return Variation(self)

    @property
    def environment(self) -> Environment:
        return Environment(self)

    @property
    def period(self) -> float:
        """That of a discrete plant, and otherwise zero."""
        return self.stepping.period

    @property
    def formula_names(self) -> list[str]:
        """The signals and parameters that a typed cost, or an estimator, may name."""
        return []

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
        """The names of the entries of `sensing.linear_output`."""
        return self.measurements

    @property
    def actuator_count(self) -> int:
        """The length of `health`: the first so many inputs can fail."""
        return len(self.inputs)

    @property
    def model(self) -> Plant:
        """The plant as a law that measures no modes sees it. Its state leads the measurement."""
        return self

    @property
    @abstractmethod
    def effort(self) -> Effort:
        """What a linear law commands and sees of this plant."""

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

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        """The plant under a controller with this sample time and, if it is designed, these numbers."""
        return self

    def designed_numbers(self) -> Designed:
        """What a controller saves of this plant beyond its settings."""
        return {}

    if not TYPE_CHECKING:  # so that mypy refuses these names in our own code

        def __getattr__(self, name: str) -> Any:
            return released_member(self, name)

    def __repr__(self) -> str:
        return f"<{self.settings.kind} plant: states {self.states}, inputs {self.inputs}>"

    def derivative(self, state: Expr, command: Expr) -> Expr:
        """The state's derivative with the nominal parameters and no disturbance."""
        return self.dynamics(0, state, command, 0, self.parameters)

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        """The state a sample later, as a law predicts it."""
        return runge_kutta(lambda x: self.derivative(x, command), state, sample_time)

    def measure(self, state: Expr) -> Expr:
        return state

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        """`measure`, on a plant with these parameters."""
        return self.measure(state)

    def difference(self, state: Expr, reference: Expr) -> Expr:
        """`state` less `reference`, in coordinates that have no constraint among them."""
        return state - reference

    def displaced(self, reference: Expr, deviation: Expr) -> Expr:
        """The inverse of `difference`, to first order."""
        return reference + deviation

    @abstractmethod
    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        """The state and the input that hold `target`."""

    def target_of(self, state: Expr) -> Expr:
        """The part of a state that a target prescribes."""
        return self.measure(state)

    def error(self, state: Expr, target: Expr) -> Expr:
        return self.targets.distance(self.target_of(state), target)

    def errors(self, states: Array, target: Array) -> Array:
        """`error` for each row of states, as a column. `target` is one, or one for each row."""
        return over_rows(self._error, states, target)

    @abstractmethod
    def initial_state(self, initial: Initial) -> Array: ...

    @abstractmethod
    def varied(self, true_plant: TruePlant) -> Plant:
        """A plant with the same `dynamics` and other `parameters`."""

    @abstractmethod
    def traces(self, states: Array, target: Array, target_rate: Array | float = 0.0) -> list[Trace]:
        """What an engineer plots of a run's states, given one row a sample."""

    def traces_at(
        self, times: Array | None, states: Array, target: Array, target_rate: Array | float
    ) -> list[Trace]:
        """The same at these times, which matter only where a limit moves, as a cone round the Sun does."""
        return self.traces(states, target, target_rate)

    @abstractmethod
    def describe(self) -> Evidence:
        """The plant's page of the report."""

    def cautions(self, states: Array) -> list[str]:
        """What a reader must know of a run that left the model's range."""
        return []

    def snapshots(self, times: Array, states: Array) -> list[Chart]:
        """Pictures of a run that are no time history, such as the deformed structure."""
        return []

    def jacobians(self) -> Matrices:
        """A, B, the disturbance's matrix, and C, about the rest point, in `deviations`."""
        return self.jacobians_at(self.rest_state, self.rest_input)

    def jacobians_at(
        self, state: Array, command: Array, disturbance: Array | float = 0.0
    ) -> Matrices:
        moving, read = self._jacobians
        at = state, command, self.parameters, 0.0, disturbance
        (a, b, e), (c,) = moving(*at), read(*at)
        return a, b, e, c

    def state_jacobian(self) -> Array:
        """Of `dynamics` in the state itself, at the rest point."""
        jacobian = _state_jacobians.get(self.dynamics, self._state_jacobian)
        return jacobian(self.rest_state, self.rest_input, self.parameters)[0]

    def linearize(self) -> control.StateSpace:
        """The linear model about the rest point, with named states, inputs and outputs."""
        import control

        a, b, _, c = self.jacobians()
        a, b = self.actuation.with_lag(a, b)
        states = [*self.deviations, *(f"{name}_delivered" for name in self.inputs)][: len(a)]
        states, inputs, outputs = map(signal_names, (states, self.inputs, self.outputs))
        c = c @ np.eye(c.shape[1], len(a))
        return control.ss(a, b, c, 0, states=states, inputs=inputs, outputs=outputs)

    def _equations(
        self, state: Expr, command: Expr, parameters: Expr, disturbance: Expr
    ) -> tuple[Expr, Expr, Expr]:
        """As `variation.implicit`. A small plant's dense Jacobian costs little, and needs no solve."""
        if len(self.states) > _MANY_STATES:
            return self.variation.implicit(state, command, parameters, disturbance)
        return ca.SX(0, 1), self.dynamics(0, state, command, disturbance, parameters), ca.SX(0, 1)

    def _state_jacobian(self) -> Jacobians:
        state, command = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.inputs))
        parameters = ca.SX.sym("parameters", len(self.parameters))
        unknowns, derivative, residual = self._equations(state, command, parameters, 0)
        return Jacobians([state, command, parameters], derivative, [state], unknowns, residual)

    @cached_property
    def _jacobians(self) -> tuple[Jacobians, Jacobians]:
        """Of the motion, and of the outputs."""
        point, state = ca.SX.sym("point", len(self.states)), ca.SX.sym("x", len(self.states))
        deviation = ca.SX.sym("deviation", len(self.deviations))
        command = ca.SX.sym("u", len(self.inputs))
        disturbance = ca.SX.sym("d", self.dynamics.size1_in(3))
        parameters = ca.SX.sym("parameters", len(self.parameters))
        unknowns, derivative, residual = self._equations(state, command, parameters, disturbance)
        relative = self.geometry.deviation_derivative(state, point, derivative)
        moving, output, residual = ca.substitute(
            [relative, self.sensing.linear_output(state), residual],
            [state],
            [self.displaced(point, deviation)],
        )
        arguments = [point, command, parameters, deviation, disturbance]
        return (
            Jacobians(arguments, moving, [deviation, command, disturbance], unknowns, residual),
            Jacobians(arguments, output, [deviation]),
        )

    @cached_property
    def _error(self) -> ca.Function:
        state, target = ca.SX.sym("x", len(self.states)), ca.SX.sym("r", len(self.default_target))
        return ca.Function("distance", [state, target], [self.error(state, target)])
