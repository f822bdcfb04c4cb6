"""A vehicle's parts put together: where each signal lies in the state, the input and the measurement."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment import surroundings
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel
from ctrldesign.plants.spacecraft.hub import HubParameters, equations_of_motion
from ctrldesign.plants.spacecraft.part import Named, Part, Signal, SteeringActuators, numbered
from ctrldesign.plants.spacecraft.part_effects import (
    AsDesigned,
    PartShape,
    Shapes,
    depends_on_time,
    reacts_to_the_hub,
)
from ctrldesign.plants.spacecraft.part_kinds import fitted_parts
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.symbolic import rotations


class Places:
    """Where each channel lies in a vector that holds these, one after another."""

    def __init__(self, channels: Iterable[Channel]) -> None:
        self.channels, self.size = list(channels), 0
        self._places: dict[str, slice] = {}
        for channel in self.channels:
            if channel.name in self._places:
                raise SpecError(f'two parts have the channel "{channel.name}". Rename it in one.')
            self._places[channel.name] = slice(self.size, self.size + len(channel.labels))
            self.size += len(channel.labels)

    def of(self, name: str, after: int = 0) -> slice:
        """A channel that the vehicle lacks has an empty place, `after` so many entries."""
        return self._places.get(name, slice(after, after))

    def named(self, vector: Expr) -> Named:
        column = ca.DM(vector) if isinstance(vector, np.ndarray) else vector
        return {name: column[place, 0] for name, place in self._places.items()}

    def histories(self, rows: Array) -> dict[str, Array]:
        return {name: rows[:, place] for name, place in self._places.items()}


class Assembly:
    """If it is `frozen`, only the steering actuators keep their states and inputs."""

    def __init__(self, spacecraft: Any, vehicle: Vehicle, frozen: bool) -> None:
        parts = fitted_parts(spacecraft, vehicle)
        left_out = [part for part in parts if not part.in_design_model]
        if frozen:
            parts = [part for part in parts if part not in left_out]
        self.is_surrounded = any(part.needs_environment for part in parts)
        (self.steering,) = (each for each in parts if isinstance(each, SteeringActuators))
        modes, labels = vehicle.modes, numbered(len(vehicle.modes))
        shapes = {part: _shape(part, vehicle) for part in parts}
        for part in parts[: parts.index(self.steering)]:
            if part.states or part.inputs:
                cause = f"the steering actuators come first. Give it an order above {self.steering.order}."
                raise shapes[part].error(cause)
        others = [part for part in parts if part is not self.steering]
        self.timed_parts = [part for part in others if depends_on_time(shapes[part], len(modes))]
        self.reacting_parts = [
            part for part in others if reacts_to_the_hub(shapes[part], len(modes))
        ]
        moving = [part for part in others if part.states or part.inputs or part in self.timed_parts]
        self.parts = [_Frozen(part) if frozen and part in moving else part for part in parts]
        self.can_freeze = bool(moving or left_out) and not frozen
        self.state_signals = [
            Signal(Channel("q", "", "xyzw", plotted=False), rest=np.array(rotations.IDENTITY)),
            Signal.within(vehicle.max_rate, "rate", "rad/s", "xyz"),
            *(signal for part in self.parts for signal in part.states),
            Signal(Channel("mode", "kg^0.5 m", labels, plotted=not modes.structure.size)),
            Signal(Channel("mode_rate", "kg^0.5 m/s", labels, plotted=False)),
        ]
        self.input_signals = [signal for part in self.parts for signal in part.inputs]
        self.states = Places(each.channel for each in self.state_signals)
        self.inputs = Places(each.channel for each in self.input_signals)
        self.measurements = Places(each for part in self.parts for each in part.measurements)
        fitted = tuple(shapes.get(part) or _shape(part, vehicle) for part in self.parts)
        self.motion = equations_of_motion(len(modes), fitted, modes.are_joined_by_dampers)

    def parameters(self, vehicle: Vehicle) -> list[Expr]:
        """The pieces of the plant's `parameters`, for a vehicle that has these parts."""
        of_parts = [each for part in self.parts for each in part.parameters(vehicle).values()]
        pieces = HubParameters.of(vehicle).joined(of_parts)
        if self.is_surrounded and vehicle.ephemeris:
            pieces.append(surroundings.at(vehicle.ephemeris, np.array([vehicle.instant]))[0])
        return pieces

    def measurable(self, state: Expr, parameters: Expr) -> Named:
        """What a sensor may read."""
        named = dict(self.states.named(state))
        if self.is_surrounded:
            around = ca.vertcat(parameters)[-surroundings.LAYOUT.size :]
            named["surroundings"] = surroundings.LAYOUT.unpack(around)
        return named

    def measure(self, state: Expr, parameters: Expr) -> Expr:
        named = self.measurable(state, parameters)
        return ca.vcat([part.measure(named) for part in self.parts if part.measurements])

    def input_limits(self, state: Expr, sample_time: float) -> tuple[Expr, Expr]:
        named = self.states.named(state)
        each = [part.input_limits(named, sample_time) or limits(part.inputs) for part in self.parts]
        return ca.vcat([lower for lower, _ in each]), ca.vcat([upper for _, upper in each])


def limits(signals: Sequence[Signal]) -> tuple[Array, Array]:
    lower = [np.full(each.size, each.lower) for each in signals]
    upper = [np.full(each.size, each.upper) for each in signals]
    return np.concatenate([np.zeros(0), *lower]), np.concatenate([np.zeros(0), *upper])


def at_rest(signals: Sequence[Signal]) -> Array:
    return np.concatenate([np.full(each.size, each.rest, dtype=float) for each in signals])


class _Frozen(Part):
    """A part whose states and inputs keep their values of rest, as further parameters."""

    def __init__(self, part: Part) -> None:
        super().__init__(part.settings, part.vehicle)
        self._part = part
        self.effect = AsDesigned(part.effect)  # type: ignore[method-assign]

    def parameters(self, vehicle: Vehicle) -> Named:
        signals = [*self._part.states, *self._part.inputs]
        held = {each.channel.name: at_rest([each]) for each in signals}
        return {**self._part.parameters(vehicle), **held}


def _shape(part: Part, vehicle: Vehicle) -> PartShape:
    def of(signals: Sequence[Signal]) -> Shapes:
        return tuple((each.channel.name, (each.size, 1)) for each in signals)

    parameters = tuple((name, np.shape(each)) for name, each in part.parameters(vehicle).items())
    signals = of(part.states), of(part.inputs)
    return PartShape(part.place(), part.effect, *signals, parameters, part.needs_environment)
