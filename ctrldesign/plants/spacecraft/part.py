"""What a part of a spacecraft declares, and what it gives to the hub."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment.surroundings import Surroundings
from ctrldesign.evidence import Channel, Evidence, Trace
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic import rotations

Named: TypeAlias = Mapping[str, Expr]
# From one actuator's condition, the fault and the sample time, to its condition afterwards.
FaultModel: TypeAlias = Callable[[Condition, Fault, float], Condition]


@dataclass(frozen=True)
class Signal:
    """A group of states or of inputs. Each number serves all its labels, or there is one for each."""

    channel: Channel
    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    rest: Array | float = 0.0  # its value at the start of a run, and in the design model

    @classmethod
    def within(cls, most: Array, name: str, unit: str, labels: Sequence[str]) -> Signal:
        """With the same limit in both directions, which the report draws."""
        drawn = sorted({sign * limit for limit in most[np.isfinite(most)] for sign in (-1, 1)})
        return cls(Channel(name, unit, labels, drawn), -most, most)

    @property
    def size(self) -> int:
        return len(self.channel.labels)


class Hub(NamedTuple):
    """What a part may read of the vehicle, as symbols."""

    time: Expr
    attitude: Expr  # the quaternion from the body to the reference frame
    rate: Expr  # inertial, in body axes
    inertia: Expr  # of the whole vehicle
    orbit_rate: Expr
    surroundings: Surroundings  # only for a part that `needs_environment`

    def in_body(self, vector: Expr) -> Expr:
        """A vector of the reference frame, in body axes."""
        return rotations.matrix(self.attitude).T @ vector


class Effect(NamedTuple):
    """What a part does to the hub, in body axes, in N m and N m s.

    The hub works out the reaction to a change of the momentum, so no part can break its conservation.
    """

    momentum: Expr = 0  # what it stores, beyond its share of the vehicle's inertia
    outside_torque: Expr = 0  # it changes the total momentum
    modal_force: Expr = 0  # on each flexible mode
    derivatives: Named = {}  # of its states, by the names of their channels


class Part:
    """A subclass in `actuators/`, `sensors/` or `torques/` is found there, and needs no other change.

    It declares its signals in the class or, if they depend on its settings, in `__init__`. Its
    docstring describes its key in the spec's reference.
    """

    key: ClassVar[str] = ""  # in [plant], if it has settings of its own
    settings_type: ClassVar[Any] = None  # what that key holds, unless the table declares it
    shares_key: ClassVar[bool] = False  # with other parts that say so, and read the same settings
    order: ClassVar[int] = 100  # its signals follow those of the parts with a lower number
    planned_on_board: ClassVar[bool] = False  # whether the planner in the exported C allows for it
    needs_environment: ClassVar[bool] = False  # whether it reads the hub's `surroundings`
    in_design_model: ClassVar[bool] = True  # if not, plans and laws are made without it
    source: ClassVar[str] = ""  # what the torque budget calls its outside torque
    states: Sequence[Signal] = ()
    inputs: Sequence[Signal] = ()
    measurements: Sequence[Channel] = ()
    faults: Mapping[str, FaultModel] = {}  # by the `kind` that a scenario names

    def __init__(self, settings: Any, vehicle: Vehicle) -> None:
        self.settings, self.vehicle = settings, vehicle

    @classmethod
    def is_fitted(cls, settings: Any, vehicle: Vehicle) -> bool:
        return settings is not None

    @classmethod
    def place(cls) -> str:
        """Its class and its file, for messages."""
        *_, folder, file = cls.__module__.split(".")
        return f"{cls.__name__} in {folder}/{file}.py"

    def parameters(self, vehicle: Vehicle) -> Named:
        """The numbers that `effect` reads. `vehicle` may differ from its own, and may hold symbols."""
        return {}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        """`own` holds its states, inputs and parameters. It has no numbers of its own, so that the
        vehicles of a campaign share one compiled function."""
        return Effect()

    def input_limits(self, state: Named, sample_time: float) -> tuple[Expr, Expr] | None:
        """The least and the most that it can hold for a sample, where those depend on the state."""
        return None

    def measure(self, state: Named) -> Expr:
        """The true value of its `measurements`, from the states and the "surroundings" by name."""
        return ca.DM(0, 1)

    def errors(self, sample_time: float) -> SensorErrors:
        """How the simulation corrupts those."""
        return SensorErrors(sum(len(each.labels) for each in self.measurements))

    def traces(self, history: Mapping[str, Array]) -> list[Trace]:
        """Further channels for the CSV and the report, from the states' histories by name."""
        return []

    def describe(self) -> Evidence:
        """Its share of the plant's page in the report. By default, its key and its settings."""
        if self.settings_type is None:
            return Evidence()
        given = {self.key: self.settings}
        if isinstance(self.settings, Settings):
            given = self.settings.as_table()
        listed = ", ".join(f"{key} = {value}" for key, value in given.items())
        settings = f" Its settings, with bare numbers in SI units: {listed}." if listed else ""
        return Evidence([f"It has the part {self.key}.{settings}"])


class InTheEnvironment(Part):
    """It acts through the field, the Sun or the air. The design model has no clock, and leaves it out."""

    needs_environment = True
    in_design_model = False
    planned_on_board = True

    def describe(self) -> Evidence:
        return Evidence()


class SteeringActuators(Part):
    """The one part that the laws command. The design model holds its numbers as `actuators`."""

    order = 10
    planned_on_board = True

    def parameters(self, vehicle: Vehicle) -> Named:
        return {"axes": vehicle.actuators.axes}

    def delivered(
        self, drive: Expr, withheld: Expr, state: Named, condition: Condition, sample_time: float
    ) -> tuple[Expr, Expr]:
        """The mean torque for this mean `drive`, and 1 if a command was refused.

        `withheld` is what `input_limits` has cut from the command already.
        """
        return drive, 0


class Sensor(Part):
    """Its key is in [plant.sensors]."""

    planned_on_board = True

    def figures(self) -> dict[str, Any]:
        """Its rows of the report's table of sensors, each with its unit in its name."""
        return {}


def numbered(count: int) -> list[str]:
    return [str(index + 1) for index in range(count)]
