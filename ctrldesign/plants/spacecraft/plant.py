"""The spacecraft as a plant: x = (q, w, h, n, n') and y = (q, w, h, further sensors)."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import casadi as ca
import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Channel, Chart, Evidence, Trace
from ctrldesign.plants.attitude import ROUNDING, Attitude, unit_quaternion
from ctrldesign.plants.conditions import Initial, Posture, Target, TruePlant
from ctrldesign.plants.coordinates import Coordinates
from ctrldesign.plants.effort import Effort
from ctrldesign.plants.plant import Plant, PlantSettings, columns
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.spacecraft import pointing_error, structure_summary, uncertain_vehicle
from ctrldesign.plants.spacecraft.allocation import (
    allocate,
    can_point,
    lacks_an_axis,
    momenta_at_rest,
)
from ctrldesign.plants.spacecraft.body_torque import BodyTorque
from ctrldesign.plants.spacecraft.cones import clearances
from ctrldesign.plants.spacecraft.coordinates import AttitudeCoordinates, Conservation
from ctrldesign.plants.spacecraft.vehicle import (
    ATTITUDE,
    RATE,
    RIGID,
    Vehicle,
    equations_of_motion,
    frame_rate,
)
from ctrldesign.plants.spacecraft.vehicle_summary import summary
from ctrldesign.spec.quantities import one_each
from ctrldesign.structures.deflection import modal_coordinates
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.loops import all_finite

if TYPE_CHECKING:
    import control


_ANGLES = ["roll", "pitch", "yaw"]
_CANONICAL = ca.Function("canonical", [_q := ca.SX.sym("q", 4)], [rotations.canonical(_q)])
_LINEAR_RANGE = 0.2  # a spin at this share of a mode's frequency changes its stiffness by 4 %


class SpacecraftPlant(Plant):
    error_unit = "rad"
    error_is_a_turn = True
    settling_band = math.radians(0.1)
    planner = "slew"
    reduced_by = "design_modes"
    weight_keys = ("attitude", "rate", "wheel_momentum", "torque")

    def __init__(self, settings: PlantSettings, vehicle: Vehicle, sensors: Sensors | None) -> None:
        self.settings, self.vehicle, self.sensors = settings, vehicle, sensors
        actuators, modes = vehicle.actuators, vehicle.modes
        capacity, count = actuators.max_momentum, len(actuators.max_torque)
        structure = modes.structure
        max_voltage = np.array([patch.max_voltage for patch in structure.patches])
        self.dynamics, self._momentum, self._implicit = equations_of_motion(
            count, len(capacity), len(modes), len(max_voltage)
        )
        self.parameters = vehicle.parameters()
        self.stiff, self.lag = len(modes) > 0, actuators.lag
        self.wheels = slice(7, 7 + len(capacity))
        self.modal = slice(self.wheels.stop, self.wheels.stop + len(modes))
        wheel_numbers = [str(number + 1) for number in range(len(capacity))]
        mode_numbers = [str(number + 1) for number in range(len(modes))]
        self.state_channels = [
            Channel("q", "", "xyzw", plotted=False),
            Channel("rate", "rad/s", "xyz", _both_signs(vehicle.max_rate)),
            Channel("wheel_momentum", "N m s", wheel_numbers, _both_signs(capacity)),
            Channel("mode", "kg^0.5 m", mode_numbers, plotted=not structure.size),
            Channel("mode_rate", "kg^0.5 m/s", mode_numbers, plotted=False),
        ]
        torque_limits = _both_signs(actuators.max_torque)
        self.input_channels = [Channel("torque", "N m", wheel_numbers or "xyz", torque_limits)]
        patch_numbers = structure.patch_forces.labels
        if patch_numbers:
            voltage = Channel("patch_voltage", "V", patch_numbers, _both_signs(max_voltage))
            self.input_channels.append(voltage)
        self.sensor_channels = [
            Channel("patch_current", "A", patch_numbers),
            Channel("tip_deflection", "m", structure.tip_sensors.labels),
        ]
        self.currents = slice(self.wheels.stop, self.wheels.stop + len(patch_numbers))
        self._sensing = modes.patch_forces, modes.read(structure.tip_sensors)
        self.disturbance_channel = Channel("outside_torque", "N m", "xyz")
        most = np.append(actuators.max_torque, max_voltage)
        self.input_limits = (-most, most)
        bound = np.full(len(self.states), np.inf)
        bound[RATE], bound[self.wheels] = vehicle.max_rate, capacity
        self.state_limits = (-bound, bound)
        self.default_target = np.array(rotations.IDENTITY)
        self.rest_state, self.rest_input = self.rest_at(self.default_target), np.zeros(len(most))

    @property
    def dispersible(self) -> set[str]:
        modal = {"frequencies", "damping"} if self.vehicle.modes else set()
        stored = {"wheel_momentum"} if self.wheel_count else set()
        return {"inertia", "principal_axes", "alignment", "attitude", "rate"} | modal | stored

    def can_vary(self) -> dict[str, Sequence[str]]:
        return uncertain_vehicle.names(self.vehicle)

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        return ca.veccat(*uncertain_vehicle.perturbed(self.vehicle, values).parameter_parts())

    def _with_values(self, values: Mapping[str, Expr]) -> Self:
        """A copy keeps the functions that take the parameters, which are slow to build."""
        plant, found = copy.copy(self), uncertain_vehicle.perturbed(self.vehicle, values)
        modes = found.modes
        modes = replace(modes, frequencies=flat(modes.frequencies), damping=np.array(modes.damping))
        plant.vehicle = replace(found, inertia=np.array(found.inertia), modes=modes)
        plant.parameters = plant.vehicle.parameters()
        for name in ("model", "effort"):
            vars(plant).pop(name, None)
        return plant

    def implicit(self, state: Expr, command: Expr, parameters: Expr) -> tuple[Expr, Expr, Expr]:
        acceleration = ca.SX.sym("acceleration", 3)
        return acceleration, *self._implicit(state, command, 0, parameters, acceleration)

    @property
    def state_is_measured(self) -> bool:
        return not self.vehicle.modes

    @cached_property
    def effort(self) -> Effort:
        return BodyTorque(self, self.vehicle, self.model.momentum)

    def state_noise(self, sample_time: float) -> Array | None:
        if self.sensors is None:
            return None
        noise = np.zeros(len(self.states))
        noise[RATE] = self.sensors.gyro.noise / math.sqrt(sample_time)
        noise[self.wheels] = self.sensors.tachometer.noise
        return noise

    def underactuated(self, health: Expr) -> Expr:
        if self.vehicle.boresight is None:
            return lacks_an_axis(self.vehicle, health)
        return 1 - can_point(self.vehicle, health)

    @property
    def target_rates(self) -> list[str]:
        return self.states[RATE]

    @property
    def free_turn(self) -> Array | None:
        roll = self.vehicle.boresight
        return None if roll is None else roll @ np.eye(3, len(self.deviations))

    @property
    def _boresight(self) -> pointing_error.Boresight:
        return None if self.vehicle.boresight is None else tuple(self.vehicle.boresight)

    def room(self, state: Expr) -> Expr:
        return ca.vertcat(ca.SX(0, 1), *(each.room(state[ATTITUDE]) for each in self.vehicle.cones))

    @property
    def measurements(self) -> list[str]:
        return columns([*self.state_channels[:3], *self.sensor_channels])

    @property
    def deviations(self) -> list[str]:
        return _ANGLES + self.states[4:]

    @property
    def outputs(self) -> list[str]:
        return _ANGLES + self.measurements[4:]

    @property
    def actuator_count(self) -> int:
        return len(self.vehicle.actuators.max_torque)

    @property
    def wheel_count(self) -> int:
        return len(self.vehicle.actuators.max_momentum)

    @cached_property
    def model(self) -> SpacecraftPlant:
        return self.with_modes([]) if self.vehicle.modes else self

    def with_modes(self, indices: Sequence[int]) -> SpacecraftPlant:
        """The same vehicle with only these modes free to move, and the others frozen."""
        return self.with_vehicle(replace(self.vehicle, modes=self.vehicle.modes.keep(indices)))

    def with_vehicle(self, vehicle: Vehicle) -> SpacecraftPlant:
        plant = SpacecraftPlant(self.settings, vehicle, self.sensors)
        plant.gains = self.gains
        return plant

    def momentum(self, state: Expr) -> Expr:
        """The total angular momentum, in body axes."""
        return self._momentum(state, self.parameters)

    def momentum_of(self, state: Array) -> Array:
        """`momentum`, for numbers."""
        return over_rows(self._momentum, state[None, :], self.parameters)[0]

    def relative_rate(self, state: Expr) -> Expr:
        """The body's rate relative to the reference frame."""
        return state[RATE] - frame_rate(state[ATTITUDE], self.vehicle.orbit_rate)

    def measure(self, state: Expr) -> Expr:
        currents, tips = self._sensing
        further = [currents @ state[self.modal.stop :]] if currents.size else []
        further += [tips @ state[self.modal]] if tips.size else []
        return ca.vertcat(state[: self.wheels.stop], *further)

    def linear_output(self, state: Expr) -> Expr:
        return ca.vertcat(2 * state[:3], self.measure(state)[4:])

    def linearize(self) -> control.StateSpace:
        """The measured outputs, and after them the tip deflections that no sensor measures."""
        import control

        model, modes = super().linearize(), self.vehicle.modes
        tips = modes.structure.tip_deflections
        rows = np.zeros((len(tips.labels), len(self.states)))
        rows[:, self.modal] = modes.read(tips)
        outputs = dict(zip(model.output_labels, model.C, strict=True))
        names = Channel("tip_deflection", "m", tips.labels).columns
        outputs |= dict(
            zip(names, rows[:, 1:] @ np.eye(len(self.deviations), model.nstates), strict=True)
        )
        labels = {"states": model.state_labels, "inputs": model.input_labels}
        c = np.array(list(outputs.values()))
        return control.ss(model.A, model.B, c, 0, outputs=list(outputs), **labels)

    def difference(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        return ca.vertcat(2 * turn[:3], state[4:] - reference[4:])

    def displaced(self, reference: Expr, deviation: Expr) -> Expr:
        turn = rotations.from_rotation_vector(deviation[:3])
        return ca.vertcat(
            rotations.product(reference[ATTITUDE], turn), reference[4:] + deviation[3:]
        )

    def coordinates(self, keep_wheels: bool) -> Coordinates:
        axes, conservation = self.vehicle.actuators.axes, None
        if self.wheel_count > 2 and not self.vehicle.orbit_rate and np.linalg.cond(axes) < 100:
            conservation = Conservation(self.momentum, np.linalg.pinv(axes))
        return AttitudeCoordinates(self.wheel_count, conservation, keep_wheels)

    def aligned(self, state: Expr, near: Expr) -> Expr:
        return ca.vertcat(rotations.aligned(state[ATTITUDE], near[ATTITUDE]), state[4:])

    def cleaned(self, measurement: Expr) -> tuple[Expr, Expr]:
        attitude = measurement[ATTITUDE]
        usable = all_finite(measurement) * (ca.fabs(ca.norm_2(attitude) - 1) <= ROUNDING)
        return ca.vertcat(rotations.canonical(attitude), measurement[4:]), usable

    def admissible(self, command: Expr, state: Expr, sample_time: float) -> Expr:
        lower, upper = self.input_limits
        if self.wheel_count:
            momentum, capacity = state[self.wheels], self.vehicle.actuators.max_momentum
            count = self.wheel_count
            least = clip((momentum - capacity) / sample_time, lower[:count], 0)
            most = clip((momentum + capacity) / sample_time, 0, upper[:count])
            lower, upper = ca.vertcat(least, lower[count:]), ca.vertcat(most, upper[count:])
        return clip(command, lower, upper)

    def local_frame(self, state: Expr) -> Expr:
        attitude = state[ATTITUDE] / ca.norm_2(state[ATTITUDE])
        return ca.diagcat(rotations.left_matrix(attitude), ca.DM.eye(len(self.states) - 4))

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        rate = frame_rate(target, self.vehicle.orbit_rate)
        others = ca.DM.zeros(len(self.states) - 7)
        return ca.vertcat(target, rate, others), ca.DM.zeros(len(self.inputs))

    def rest_at(self, attitude: Array) -> Array:
        """The state of `resting_at`, for numbers: a campaign needs it too often to go by CasADi."""
        state = np.append(attitude, np.zeros(len(self.state_limits[0]) - 4))
        if self.vehicle.orbit_rate:
            state[RATE] = flat(frame_rate(ca.DM(attitude), self.vehicle.orbit_rate))
        return state

    def rest_after(self, start: Array, target: Array, health: Array) -> Array:
        state = self.rest_at(target)
        if self.wheel_count:
            total = Rotation.from_quat(start[ATTITUDE]).apply(self.momentum_of(start))
            state[self.wheels] = momenta_at_rest(
                self.vehicle, total, target, start[self.wheels], health
            )
        return state

    def conserved(self, state: Array, health: Array, keep_spare: bool) -> tuple[Array, Array]:
        """The total momentum fixes the wheels' momenta, but for the spare mixtures that cancel."""
        whole, count = np.eye(len(self.deviations)), self.wheel_count
        if not count:
            return whole, whole
        deviation = ca.SX.sym("deviation", len(whole))
        moved = self.displaced(ca.DM(state), deviation)
        total = rotations.matrix(moved[ATTITUDE]) @ self.momentum(moved)
        slope = ca.Function("total", [deviation], [ca.jacobian(total, deviation)])(0).full()
        wheels = whole[:, RIGID : RIGID + count][:, health > 0]
        others = np.delete(whole, np.s_[RIGID : RIGID + count], axis=1)
        spare = wheels @ null_space(slope @ wheels, 1e-6)[:, : count * keep_spare]
        stored = wheels @ np.linalg.pinv(slope @ wheels, 1e-6) @ slope @ others
        return np.hstack([others, spare]).T, np.hstack([others - stored, spare])

    def holding(self, reference: Expr, state: Expr, health: Expr) -> tuple[Expr, Expr]:
        """In orbit, the stored momentum must be turned with the frame, and gravity resisted."""
        reference = ca.vertcat(reference[: self.wheels.start], state[self.wheels, 0])
        drift = self.model.slope(reference, self.model.rest_input)[RATE]
        return reference, allocate(self.vehicle, -self.vehicle.inertia @ drift, health)

    def errors(self, states: Array, target: Array) -> Array:
        return over_rows(pointing_error.angle(self._boresight)(), states[:, ATTITUDE], target)

    def tracked_rows(self, state: Array) -> Array:
        return self.vehicle.across @ np.eye(3, len(self.deviations))

    def target_of(self, state: Expr) -> Expr:
        return state[ATTITUDE]

    def target_distance(self, one: Expr, other: Expr) -> Expr:
        return rotations.angle(pointing_error.turn(one, other, self._boresight))

    def nearest_target(self, state: Expr, target: Expr) -> Expr:
        return pointing_error.nearest(state[ATTITUDE], target, self._boresight)

    def checked_target(self, target: Array) -> Array:
        unit = unit_quaternion(super().checked_target(target), "target")
        return over_rows(_CANONICAL, unit[None, :])[0]

    def standard_target(self, target: Expr) -> tuple[Expr, Expr]:
        length = ca.norm_2(target)
        usable = all_finite(target) * (ca.fabs(length - 1) <= ROUNDING)
        return rotations.canonical(target / length), usable

    def initial_state(self, initial: Initial) -> Array:
        of_wheels = ["wheel_momentum", "wheel_speed"] * bool(self.wheel_count)
        state, actuators = self._posed(initial, "estimate", *of_wheels), self.vehicle.actuators
        self.initial_estimate(initial)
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

    def initial_estimate(self, initial: Initial) -> Array | None:
        with under("estimate"):
            return None if initial.estimate is None else self._posed(initial.estimate)

    def _posed(self, posture: Posture, *other_keys: str) -> Array:
        modes = self.vehicle.modes
        posture.allow("attitude", "rate", *["deflection"] * bool(modes.structure.size), *other_keys)
        state = self.rest_at((posture.attitude or Attitude()).as_quaternion())
        state[RATE] += posture.rate or 0.0
        if posture.deflection is not None:
            with under("deflection"):
                state[self.modal] = modal_coordinates(modes, posture.deflection)
        return state

    def target_vector(self, target: Target) -> Array:
        target.allow("attitude")
        return self.checked_target((target.attitude or Attitude()).as_quaternion())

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
        orbit_rate = np.array([self.vehicle.orbit_rate])
        angles, turns, relative = np.hsplit(
            over_rows(
                pointing_error.by_axis(self._boresight)(),
                states[:, :7],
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
            derived.append(Trace(channel, clearances(cones, states[:, ATTITUDE])))
        for channel, reading in self.tip_readings():
            derived.append(Trace(channel, states[:, self.modal] @ reading.T))
        return derived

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
        if np.linalg.norm(states[:, RATE], axis=1).max() <= _LINEAR_RANGE * slowest:
            return []
        return [
            "The hub's rate passes a fifth of the first mode's frequency. The model leaves out "
            "centrifugal and Coriolis terms that then begin to matter."
        ]

    def snapshots(self, times: Array, states: Array) -> list[Chart]:
        return structure_summary.snapshots(self.vehicle.modes, times, states[:, self.modal])

    def describe(self) -> Evidence:
        return summary(self.vehicle, self.sensors)


def as_spacecraft(plant: Plant) -> SpacecraftPlant:
    """Narrows the type, in code that only a spacecraft reaches."""
    assert isinstance(plant, SpacecraftPlant)
    return plant


def _both_signs(limits: Array) -> list[float]:
    return sorted({sign * limit for limit in limits[np.isfinite(limits)] for sign in (-1, 1)})
