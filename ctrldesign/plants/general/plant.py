"""A plant whose state is a plain vector in the user's own units."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Evidence, Table, Trace
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.general.input_effort import InputEffort
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.calls import over_rows

_PLOTTED = 6
_LISTED = 12


class GeneralPlant(Plant):
    settings: GeneralSettings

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
        self.default_target = np.zeros(len(self.measurements))

    def _channels(self, names: Sequence[str]) -> tuple[list[Channel], tuple[Array, Array]]:
        ends = np.array([self.settings.limits.get(name, (-np.inf, np.inf)) for name in names])
        limits = [pair[np.isfinite(pair)].tolist() for pair in ends]
        channels = [
            Channel(name, "", [""], finite, plotted=len(names) <= _PLOTTED or bool(finite))
            for name, finite in zip(names, limits, strict=True)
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
    def effort(self) -> Effort:
        return InputEffort(self)

    @property
    def named_parameters(self) -> dict[str, float]:
        return dict(zip(self.settings.parameters, self.parameters.tolist(), strict=True))

    @property
    def typical_error(self) -> Array:
        return self.initial_state(Initial(state=self.settings.typical_start)) - self.rest_state

    def initial_state(self, initial: Initial) -> Array:
        initial.allow("state")
        given = initial.state or {}
        require_known(given, self.states, "state", "state")
        return np.array([given.get(name, 0.0) for name in self.states])

    def target_vector(self, target: Target) -> Array:
        target.allow("state")
        given = target.state or {}
        require_known(given, [*self.states, *self.measurements], "state", "state")
        for name, value in given.items():
            lower, upper = self.settings.limits.get(name, (value, value))
            if not lower <= value <= upper:
                raise SpecError(
                    "this is beyond the state's limit. Move one of them.", "state", name
                )
        if not given or all(name in given for name in self.measurements):
            return np.array([given.get(name, 0.0) for name in self.measurements])
        return flat(self.measure(ca.DM(self.trim(given)[0])))

    def varied(self, true_plant: TruePlant) -> GeneralPlant:
        true_plant.allow("parameters")
        changed = true_plant.parameters or {}
        require_known(changed, list(self.settings.parameters), "parameter", "parameters")
        values = np.array(list((self.settings.parameters | changed).values()), dtype=float)
        if not np.isfinite(
            flat(self.dynamics(0, self.rest_state, self.rest_input, 0, values))
        ).all():
            raise SpecError("the plant has no finite derivative with these values.", "parameters")
        plant = copy.copy(self)
        plant.parameters = values
        return plant

    def traces(self, states: Array, target: Array) -> list[Trace]:
        state = ca.SX.sym("x", len(self.states))
        outputs = over_rows(
            ca.Function("measure", [state], [ca.densify(self.measure(state))]), states
        )
        found = [
            Trace(Channel("axis_error", "", self.measurements, plotted=False), outputs - target)
        ]
        return found + [
            Trace(Channel(name, "", [""], plotted=index < _PLOTTED), outputs[:, [index]])
            for index, name in enumerate(self.measurements)
            if name not in self.states
        ]

    def describe(self) -> Evidence:
        poles = np.linalg.eigvals(self.jacobians()[0])
        poles = np.sort_complex(poles[poles.imag >= 0])[::-1][:_LISTED]
        values = np.append(self.rest_state, self.rest_input)
        signals: list[list[Any]] = [
            [name, value, *(str(end) for end in self.settings.limits.get(name, ("", "")))]
            for index, (name, value) in enumerate(
                zip(self.states + self.inputs, values, strict=True)
            )
            if index < _LISTED or name in self.inputs
        ]
        tables = [
            Table(
                "The operating point, and the limits", ["Signal", "Value", "Least", "Most"], signals
            ),
            Table(
                "Poles there, least stable first",
                ["Real", "± imaginary"],
                [[p.real, p.imag] for p in poles],
            ),
        ]
        if self.settings.parameters:
            rows = list(self.settings.parameters.items())
            tables.append(Table("Parameters", ["Name", "Value"], rows))
        sizes = f"States: {len(self.states)}, inputs: {len(self.inputs)}"
        return Evidence([f"{sizes}, measurements: {len(self.measurements)}."], tables=tables)
