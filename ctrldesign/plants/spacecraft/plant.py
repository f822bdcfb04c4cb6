"""The spacecraft as a plant: x = (q, w, h, other parts' states, n, n') and y = (q, w, h, further sensors)."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import casadi as ca
import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Channel, Chart, Evidence, Trace
from ctrldesign.plants.aspects.defaults import Defaults
from ctrldesign.plants.aspects.stepping import Stepping
from ctrldesign.plants.attitude import Attitude
from ctrldesign.plants.conditions import Initial, Posture, TruePlant
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.plant import Plant, columns
from ctrldesign.plants.spacecraft import pointing_error, structure_summary
from ctrldesign.plants.spacecraft.aspects.actuation import SpacecraftActuation
from ctrldesign.plants.spacecraft.aspects.environment import SpacecraftEnvironment
from ctrldesign.plants.spacecraft.aspects.equilibria import SpacecraftEquilibria
from ctrldesign.plants.spacecraft.aspects.geometry import SpacecraftGeometry
from ctrldesign.plants.spacecraft.aspects.limits import SpacecraftLimits
from ctrldesign.plants.spacecraft.aspects.sensing import SpacecraftSensing
from ctrldesign.plants.spacecraft.aspects.targets import SpacecraftTargets
from ctrldesign.plants.spacecraft.aspects.variation import SpacecraftVariation
from ctrldesign.plants.spacecraft.assembly import Assembly, at_rest, limits
from ctrldesign.plants.spacecraft.body_torque import BodyTorque
from ctrldesign.plants.spacecraft.vehicle import (
    ATTITUDE,
    RATE,
    TURN,
    WITHOUT_TURN,
    Vehicle,
    frame_rate,
    in_deviations,
)
from ctrldesign.plants.spacecraft.vehicle_summary import summary
from ctrldesign.spec.quantities import one_each
from ctrldesign.structures.deflection import modal_coordinates
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.calls import over_rows

if TYPE_CHECKING:
    import control

    from ctrldesign.plants.spacecraft.settings import Spacecraft

_ANGLES = ["roll", "pitch", "yaw"]
_LINEAR_RANGE = 0.2  # a spin at this share of a mode's frequency changes its stiffness by 4 %


class SpacecraftPlant(Plant):
    """`vehicle` is its design model. `wheels`, `modal`, `modal_rates` and `flexible` are places in
    the state. `voltages`, `dipoles` and `thrusts` are places in the input, and `currents` and
    `magnetic_field` in the measurement."""

    settings: Spacecraft
    error_unit = "rad"
    defaults = Defaults(
        planner="slew",
        observer="outside_torque",
        cost="attitude",
        reduced_by="design_modes",
        weight_keys=("attitude", "rate", "wheel_momentum", "torque"),
        predictive_weight_keys=(),
        terminal_cost="stage",
        # Along a slew an observer would take the modes, and any error in the inertia, for a load.
        observes_load_along_plans=False,
        softenings=2,
    )

    def __init__(self, settings: Spacecraft, vehicle: Vehicle, frozen: bool = False) -> None:
        self.settings, self.vehicle, self._is_frozen = settings, vehicle, frozen
        self._assembly = assembly = Assembly(settings, vehicle, frozen)
        self.dynamics, self.parameters = assembly.motion.dynamics, self._numbers_of(vehicle)
        self.stepping = Stepping(stiff=bool(vehicle.modes))

        states, inputs, measured = assembly.states, assembly.inputs, assembly.measurements
        self.wheels = states.of("wheel_momentum", after=RATE.stop)
        self.modal, self.modal_rates = states.of("mode"), states.of("mode_rate")
        self.flexible = slice(self.modal.start, self.modal_rates.stop)
        self.voltages = inputs.of("patch_voltage", after=self.actuator_count)
        self.dipoles = inputs.of("dipole", after=self.voltages.stop)
        self.thrusts = inputs.of("thruster", after=self.dipoles.stop)
        self.magnetic_field = measured.of("magnetic_field", after=measured.size)
        self.currents = measured.of("patch_current", after=self.wheels.stop)

        self.state_channels, self.input_channels = states.channels, inputs.channels
        in_state = {each.name for each in states.channels}
        self.sensor_channels = [each for each in measured.channels if each.name not in in_state]
        self.disturbance_channel = Channel("outside_torque", "N m", "xyz")
        self.state_limits = limits(assembly.state_signals)
        self.input_limits = limits(assembly.input_signals)
        self.default_target = np.array(rotations.IDENTITY)
        self._still = at_rest(assembly.state_signals)
        self.rest_state = self.rest_at(self.default_target)
        self.rest_input = at_rest(assembly.input_signals)

    @property
    def actuation(self) -> SpacecraftActuation:
        return SpacecraftActuation(self)

    @property
    def sensing(self) -> SpacecraftSensing:
        return SpacecraftSensing(self)

    @property
    def limits(self) -> SpacecraftLimits:
        return SpacecraftLimits(self)

    @property
    def targets(self) -> SpacecraftTargets:
        return SpacecraftTargets(self)

    @property
    def geometry(self) -> SpacecraftGeometry:
        return SpacecraftGeometry(self)

    @property
    def equilibria(self) -> SpacecraftEquilibria:
        return SpacecraftEquilibria(self)

    @property
    def variation(self) -> SpacecraftVariation:
        return SpacecraftVariation(self)

    @property
    def environment(self) -> SpacecraftEnvironment:
        return SpacecraftEnvironment(self)

    @property
    def measurements(self) -> list[str]:
        return columns(self._assembly.measurements.channels)

    @property
    def deviations(self) -> list[str]:
        return _ANGLES + self.states[ATTITUDE.stop :]

    @property
    def outputs(self) -> list[str]:
        return _ANGLES + self.measurements[ATTITUDE.stop :]

    @property
    def actuator_count(self) -> int:
        return len(self.vehicle.actuators.max_torque)

    @property
    def wheel_count(self) -> int:
        return len(self.vehicle.actuators.max_momentum)

    @property
    def feels_outside_torque(self) -> bool:
        """Whether its total momentum changes, with the steering actuators idle and no disturbance."""
        return self._assembly.motion.feels_outside_torque

    @property
    def bias_momentum(self) -> Array:
        """What its parts store at rest, with the wheels empty, in body axes."""
        return self.momentum_of(self._still)

    @property
    def unplanned_parts(self) -> list[str]:
        """The names of the parts that the planner in the exported C does not allow for."""
        parts = self._assembly.parts
        return [each.key or type(each).__name__ for each in parts if not each.planned_on_board]

    @property
    def _boresight(self) -> pointing_error.Boresight:
        return None if self.vehicle.boresight is None else tuple(self.vehicle.boresight)

    @cached_property
    def model(self) -> SpacecraftPlant:
        if self.vehicle.modes or self._assembly.can_freeze:
            return self.with_modes([])
        return self

    @cached_property
    def effort(self) -> Effort:
        return BodyTorque(self)

    def with_modes(self, indices: Sequence[int]) -> SpacecraftPlant:
        """The same vehicle with only these modes and its wheels free to move, and the rest frozen."""
        vehicle = replace(self.vehicle, modes=self.vehicle.modes.keep(indices))
        return self._like(vehicle, frozen=True)

    def with_vehicle(self, vehicle: Vehicle) -> SpacecraftPlant:
        return self._like(vehicle, self._is_frozen)

    def _like(self, vehicle: Vehicle, frozen: bool) -> SpacecraftPlant:
        plant = SpacecraftPlant(self.settings, vehicle, frozen)
        plant.gains = self.gains
        return plant

    def with_numbers(self, vehicle: Vehicle) -> Self:
        """`with_vehicle` for one that differs in `parameters` alone. It keeps the functions that take
        those, which are slow to build."""
        plant = copy.copy(self)
        plant.vehicle, plant.parameters = vehicle, self._numbers_of(vehicle)
        for name in ("model", "effort"):
            vars(plant).pop(name, None)
        return plant

    def parameters_of(self, vehicle: Vehicle) -> Expr:
        """The `parameters` of a vehicle that has the same parts. Its numbers may be symbols."""
        return ca.veccat(*self._assembly.parameters(vehicle))

    def _numbers_of(self, vehicle: Vehicle) -> Array:
        return np.concatenate([flat(each) for each in self._assembly.parameters(vehicle)])

    def measure(self, state: Expr) -> Expr:
        return self.reading(state, self.parameters)

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        return self._assembly.measure(state, parameters)

    def momentum(self, state: Expr, parameters: Expr = None) -> Expr:
        """The total angular momentum, in body axes. By default, with its own parameters."""
        given = self.parameters if parameters is None else parameters
        return self._assembly.motion.momentum(state, given)

    def momentum_of(self, state: Array) -> Array:
        """`momentum`, for numbers."""
        return over_rows(self._assembly.motion.momentum, state[None, :], self.parameters)[0]

    def relative_rate(self, state: Expr) -> Expr:
        """The body's rate relative to the reference frame."""
        return state[RATE] - frame_rate(state[ATTITUDE], self.vehicle.orbit_rate)

    def linearize(self) -> control.StateSpace:
        """The measured outputs, and after them the tip deflections that no sensor measures."""
        import control

        model, modes = super().linearize(), self.vehicle.modes
        tips = modes.structure.tip_deflections
        rows = np.zeros((len(tips.labels), model.nstates))
        rows[:, in_deviations(self.modal)] = modes.read(tips)
        outputs = dict(zip(model.output_labels, model.C, strict=True))
        names = Channel("tip_deflection", "m", tips.labels).columns
        outputs |= dict(zip(names, rows, strict=True))
        labels = {"states": model.state_labels, "inputs": model.input_labels}
        c = np.array(list(outputs.values()))
        return control.ss(model.A, model.B, c, 0, outputs=list(outputs), **labels)

    def difference(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        others = state[ATTITUDE.stop :] - reference[ATTITUDE.stop :]
        return ca.vertcat(2 * turn[rotations.VECTOR], others)

    def displaced(self, reference: Expr, deviation: Expr) -> Expr:
        turn = rotations.from_rotation_vector(deviation[TURN])
        others = reference[ATTITUDE.stop :] + deviation[WITHOUT_TURN]
        return ca.vertcat(rotations.product(reference[ATTITUDE], turn), others)

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        rate = frame_rate(target, self.vehicle.orbit_rate)
        return ca.vertcat(target, rate, self._still[RATE.stop :]), ca.DM(self.rest_input)

    def rest_at(self, attitude: Array) -> Array:
        """The state of `resting_at`, for numbers: a campaign needs it too often to go by CasADi."""
        state = np.append(attitude, self._still[ATTITUDE.stop :])
        if self.vehicle.orbit_rate:
            state[RATE] = flat(frame_rate(ca.DM(attitude), self.vehicle.orbit_rate))
        return state

    def errors(self, states: Array, target: Array) -> Array:
        return over_rows(pointing_error.angle(self._boresight)(), states[:, ATTITUDE], target)

    def target_of(self, state: Expr) -> Expr:
        return state[ATTITUDE]

    def initial_state(self, initial: Initial) -> Array:
        of_wheels = ["wheel_momentum", "wheel_speed"] if self.wheel_count else []
        state, actuators = self.posed(initial, "estimate", *of_wheels), self.vehicle.actuators
        self.sensing.initial_estimate(initial)
        given = [key for key in of_wheels if getattr(initial, key) is not None]
        if not given:
            return state
        with under(given[-1]):
            if len(given) > 1:
                raise SpecError("the wheels' start is given twice. Keep this or wheel_momentum.")
            if initial.wheel_speed is None:
                momenta = one_each(initial.wheel_momentum, self.wheel_count, "wheels")
            else:
                momenta = actuators.momenta_at(initial.wheel_speed)
            capacity = actuators.max_momentum
            if (over := np.flatnonzero(abs(momenta) > capacity * (1 + 1e-6))).size:
                cause = f"wheel {over[0] + 1} cannot hold this. Lower it, or raise max_momentum."
                raise SpecError(cause)
        state[self.wheels] = momenta.clip(-capacity, capacity)  # the top speed, as it was rounded
        return state

    def posed(self, posture: Posture, *other_keys: str) -> Array:
        """The state of this posture, which may have these further keys."""
        modes = self.vehicle.modes
        of_shape = ["deflection"] if modes.structure.size else []
        posture.allow("attitude", "rate", *of_shape, *other_keys)
        state = self.rest_at((posture.attitude or Attitude()).as_quaternion())
        state[RATE] += posture.rate or 0.0
        if posture.deflection is not None:
            with under("deflection"):
                state[self.modal] = modal_coordinates(modes, posture.deflection)
        return state

    def varied(self, true_plant: TruePlant) -> SpacecraftPlant:
        modal = ["frequency_scale", "damping_scale"] if self.vehicle.modes else []
        true_plant.allow("inertia_scale", "misalignment", *modal)
        if all(value is None for _, value in true_plant):
            return self
        stretch = np.diag(np.sqrt(np.full(3, true_plant.inertia_scale or 1.0)))
        damping = 1.0 if true_plant.damping_scale is None else true_plant.damping_scale
        vehicle = self.vehicle.stretched(stretch)
        if (tilts := true_plant.misalignment) is not None:
            if len(tilts) != self.actuator_count:
                raise SpecError("expected one row for each actuator.", "misalignment")
            vehicle = replace(vehicle, actuators=vehicle.actuators.tilted(np.array(tilts)))
        return self.with_vehicle(vehicle.retuned(true_plant.frequency_scale or 1.0, damping))

    def traces(self, states: Array, target: Array, target_rate: Array | float = 0.0) -> list[Trace]:
        return self.traces_at(None, states, target, target_rate)

    def traces_at(
        self, times: Array | None, states: Array, target: Array, target_rate: Array | float
    ) -> list[Trace]:
        orbit_rate = np.array([self.vehicle.orbit_rate])
        angles, turns, relative = np.hsplit(
            over_rows(
                pointing_error.by_axis(self._boresight)(),
                states[:, : RATE.stop],
                target,
                np.asarray(target_rate),
                orbit_rate,
            ),
            3,
        )
        modes = self.vehicle.modes
        deflection = (
            states[:, self.modal] @ np.linalg.solve(self.vehicle.inertia, modes.coupling.T).T
        )
        derived = [
            Trace(Channel("angle", "rad", _ANGLES), np.unwrap(angles, axis=0)),
            Trace(Channel("axis_error", "rad", "xyz", plotted=False), turns),
            Trace(Channel("rate_error", "rad/s", "xyz", plotted=False), relative),
        ]
        if modes:
            derived.append(Trace(Channel("vibration", "rad", "xyz", plotted=False), deflection))
        if cones := self.vehicle.cones:
            channel = Channel("cone_clearance", "rad", [each.name for each in cones], [0.0])
            derived.append(Trace(channel, self.limits.clearances(states[:, ATTITUDE], times)))
        for channel, reading in self.tip_readings():
            derived.append(Trace(channel, states[:, self.modal] @ reading.T))
        history = self._assembly.states.histories(states)
        return derived + [each for part in self._assembly.parts for each in part.traces(history)]

    def tip_readings(self) -> list[tuple[Channel, Array]]:
        """The tips' deflections and twists, each with its matrix on the modal coordinates."""
        modes = self.vehicle.modes
        return [
            (Channel(name, unit, gauges.labels), modes.read(gauges))
            for name, unit, gauges in [
                ("tip_deflection", "m", modes.structure.tip_deflections),
                ("tip_twist", "rad", modes.structure.tip_twists),
            ]
            if gauges.labels
        ]

    def cautions(self, states: Array) -> list[str]:
        slowest = self.vehicle.modes.frequencies.min(initial=np.inf)
        rates = states[:, RATE]
        fastest = max(np.linalg.norm(rates[rows], axis=1).max() for rows in spool.blocks(rates))
        if fastest <= _LINEAR_RANGE * slowest:
            return []
        return [
            "The hub's rate passes a fifth of the first mode's frequency. The model leaves out "
            "centrifugal and Coriolis terms that then begin to matter."
        ]

    def snapshots(self, times: Array, states: Array) -> list[Chart]:
        return structure_summary.snapshots(self.vehicle.modes, times, states[:, self.modal])

    def describe(self) -> Evidence:
        notes = [
            f"The part {part.key or type(part).__name__} depends on time. The controllers are "
            "designed without such a load, and meet it as a disturbance. The margins take it at time zero."
            for part in self._assembly.timed_parts
        ]
        settings, parts = self.settings, self._assembly.parts
        return summary(self.vehicle, parts, settings.sensors, settings.orbit) + Evidence(notes)


def as_spacecraft(plant: Plant) -> SpacecraftPlant:
    """Narrows the type, in code that only a spacecraft reaches."""
    if not isinstance(plant, SpacecraftPlant):
        raise TypeError(f"{plant!r} is no spacecraft")
    return plant


def require_spacecraft(plant: Plant, cause: str, *key: str) -> SpacecraftPlant:
    """Refuses what needs an attitude, with this cause."""
    if not isinstance(plant, SpacecraftPlant):
        raise SpecError(cause, *key)
    return plant
