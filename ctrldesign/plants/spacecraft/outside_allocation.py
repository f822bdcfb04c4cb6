"""A body torque shared among wheels, magnetorquers and thrusters, with the wheels' momentum managed.

The torque that the working wheels cannot give comes first. Unloading takes what room is left, in
the rods and in the wheels that must cancel its torque.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.spacecraft.allocation import delivered, lacks_an_axis
from ctrldesign.plants.spacecraft.outside_actuators import NO_FIELD, Rods, ThrusterSet
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.thruster_selection import shares_for
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.symbolic.algebra import clip, least_squares, solve_definite
from ctrldesign.symbolic.layout import Layout

_NEARLY_ALONG = 0.003  # rad: a lost axis this near the field is left to coast until it has passed
_ROUNDING = (
    0.02  # of the torque that is asked of rods and thrusters: a smaller miss is no saturation
)
_CANCELLED = 0.3  # of the wheels' torque: the most that unloading by thrusters takes
_FULL = 0.98  # of a wheel's capacity
_OVERFILLED = 0.5  # of the threshold: so far beyond it, the thrusters unload as fast as that allows
_SAMPLES_TO_UNLOAD = 4  # at the least


class Unloading(NamedTuple):
    """How the wheels' momentum is managed. With `gain` zero and no thrusters, it is not."""

    gain: float  # in 1/s, of the unloading and of the null motion
    set_point: Array  # of each wheel's momentum
    by_rods: bool
    by_thrusters: bool
    start: float  # the share of a wheel's capacity at which the thrusters begin
    stop: float


class Request(NamedTuple):
    torque: Expr  # on the body
    steering: Expr  # the law's own command, which gives it while the wheels span three axes
    state: Expr
    field: Expr  # in body axes
    health: Expr


class Shared(NamedTuple):
    steering: Expr
    dipoles: Expr
    thrusts: Expr
    unmet: Expr  # of the torque on the axes that the wheels lack
    memory: Expr


class _Memory(NamedTuple):
    owed: Expr  # the mean torque over a sample that was too small for a pulse
    is_unloading: Expr


class OutsideAllocation:
    def __init__(
        self, plant: SpacecraftPlant, sample_time: float, unloading: Unloading | None
    ) -> None:
        self._plant, self._vehicle, self._sample_time = plant, plant.vehicle, sample_time
        self._unloading = unloading
        self._layout = Layout(_Memory(3, 1) if plant.vehicle.thrusters else _Memory(0, 0))
        self.memory = np.zeros(self._layout.size)

    def shared(self, request: Request, memory: Expr) -> Shared:
        vehicle, health = self._vehicle, request.health
        lost = lost_axes(vehicle, health)
        wanted = lost @ request.torque
        steering = ca.if_else(
            lacks_an_axis(vehicle, health),
            self._for_wheels(request.torque, health),
            request.steering,
        )
        steering, excess = self._within_limits(steering), self._excess(request, lost)
        dipoles = thrusts = ca.SX(0, 1)
        unmet = wanted
        if vehicle.rods:
            dipoles, torque = self._by_rods(vehicle.rods, request, lost, excess, steering)
            steering, unmet = steering - self._for_wheels(torque, health), unmet - lost @ torque
        if vehicle.thrusters:
            last, refused = self._layout.unpack(memory), self._refused(request, steering)
            unmet += delivered(vehicle, refused, health)
            thrusts, unmet, kept = self._by_thrusters(
                vehicle.thrusters, request, unmet, excess, last
            )
            steering -= self._for_wheels(vehicle.thrusters.torques @ thrusts, health)
            unmet, memory = lost @ unmet, ca.vertcat(*kept)
        steering = self._within_limits(steering)
        null_motion = self._null_motion(request)
        steering += _room(steering, null_motion, vehicle.actuators.max_torque) * null_motion
        is_short = ca.sumsqr(unmet) > _ROUNDING**2 * ca.sumsqr(wanted)
        return Shared(steering, dipoles, thrusts, ca.if_else(is_short, unmet, 0), memory)

    def _for_wheels(self, torque: Expr, health: Expr) -> Expr:
        """By least squares, even where a boresight would rather have its roll left out."""
        actuators = self._vehicle.actuators
        strength = actuators.max_torque / actuators.max_torque.max(initial=0)
        return strength * least_squares(actuators.axes @ ca.diag(strength * health), torque)

    def _refused(self, request: Request, steering: Expr) -> Expr:
        """What would bring a wheel too near its capacity. The thrusters give that instead.

        A plan fills the wheels as if the stand-ins could store momentum too.
        """
        if not (self._unloading and self._unloading.by_thrusters):
            return ca.SX(self._plant.actuator_count, 1)
        momenta, full = (
            request.state[self._plant.wheels],
            _FULL * self._vehicle.actuators.max_momentum,
        )
        least, most = ((momenta + side * full) / self._sample_time for side in (-1, 1))
        return steering - clip(steering, ca.fmin(least, 0), ca.fmax(most, 0))

    def _within_limits(self, steering: Expr) -> Expr:
        return _shrunk(steering, self._vehicle.actuators.max_torque)

    def _excess(self, request: Request, lost: Expr) -> Expr:
        """What the wheels would hold beyond their set points if the body were at rest.

        So the momentum that a slew only lends to the wheels is not dumped.
        """
        if not self._unloading:
            return ca.SX(3, 1)
        plant, vehicle = self._plant, self._vehicle
        beyond = (request.health > 0) * (request.state[plant.wheels] - self._unloading.set_point)
        total = vehicle.actuators.axes @ beyond + vehicle.inertia @ plant.relative_rate(
            request.state
        )
        return total - lost @ total

    def _by_rods(
        self, rods: Rods, request: Request, lost: Expr, excess: Expr, steering: Expr
    ) -> tuple[Expr, Expr]:
        """The dipoles and their torque. On three axes, m = k (h x B) / |B|^2."""
        effect = rods.torques(request.field) @ ca.diag(rods.max_dipole)
        size = (ca.sumsqr(request.field) + NO_FIELD) * rods.max_dipole.min() ** 2
        on_lost, ones = lost @ effect, np.ones(len(rods.max_dipole))
        gram = on_lost @ on_lost.T + _NEARLY_ALONG**2 * size * ca.DM.eye(3)

        def for_lost_axes(torque: Expr) -> Expr:
            """Damped least squares. The second pass takes out most of the damping's bias."""
            first = on_lost.T @ solve_definite(gram, torque)
            return first + on_lost.T @ solve_definite(gram, torque - on_lost @ first)

        shares = _shrunk(for_lost_axes(lost @ request.torque), ones)
        if self._unloading and self._unloading.by_rods:
            dumping = least_squares(effect, -self._unloading.gain * _across(request.field, excess))
            dumping -= for_lost_axes(on_lost @ dumping)
            taken = steering - self._for_wheels(effect @ shares, request.health)
            cancelling = -self._for_wheels(effect @ dumping, request.health)
            in_wheels = _room(taken, cancelling, self._vehicle.actuators.max_torque)
            shares += ca.fmin(_room(shares, dumping, ones), in_wheels) * dumping
        return rods.max_dipole * shares, effect @ shares

    def _by_thrusters(
        self, thrusters: ThrusterSet, request: Request, wanted: Expr, excess: Expr, last: _Memory
    ) -> tuple[Expr, Expr, _Memory]:
        """The pulses, what they leave of `wanted` in the mean, and the memory.

        A torque that is too small for a pulse is added up until it makes one.
        """
        dumping, is_unloading = self._dumping(request, excess, last.is_unloading)
        ones = np.ones(len(thrusters.forces))
        possible = _shrunk(shares_for(thrusters, wanted + dumping + last.owed), ones)
        thrusts = thrusters.firing(possible, self._sample_time)
        owed = thrusters.torques @ (possible - thrusts)
        unmet = wanted + dumping + last.owed - thrusters.torques @ possible
        return thrusts, unmet, _Memory(owed, is_unloading)

    def _dumping(self, request: Request, excess: Expr, was_unloading: Expr) -> tuple[Expr, Expr]:
        """Propellant is spent only once a wheel is well filled, so none goes on cyclic momentum."""
        if not (self._unloading and self._unloading.by_thrusters):
            return ca.SX(3, 1), ca.SX(1, 1)
        wheels = self._vehicle.actuators
        held = self._for_wheels(excess, request.health)
        room = wheels.max_momentum - abs(self._unloading.set_point)
        fullest = ca.norm_inf(request.health * held / room)
        is_unloading = fullest > ca.if_else(
            was_unloading, self._unloading.stop, self._unloading.start
        )
        # The wheels cancel only a pulse's mean, so the pointing suffers in proportion to the torque.
        # It is therefore gentle, and grows only if the wheel goes on filling.
        quickest = ca.norm_inf(held / wheels.max_torque) / _CANCELLED
        fastest = 1 / ca.fmax(quickest, _SAMPLES_TO_UNLOAD * self._sample_time)
        urgency = ca.fmax(fullest / self._unloading.start - 1, 0) / _OVERFILLED
        rate = ca.fmin(self._unloading.gain + urgency**2 * fastest, fastest)
        return ca.if_else(is_unloading, -rate * excess, 0), is_unloading

    def _null_motion(self, request: Request) -> Expr:
        """The commands that bring spare wheels towards their set points, and cancel on the body."""
        if not self._unloading or self._plant.wheel_count < 2:
            return ca.SX(self._plant.actuator_count, 1)
        works, axes = request.health > 0, self._vehicle.actuators.axes
        beyond = works * (request.state[self._plant.wheels] - self._unloading.set_point)
        spare = beyond - self._for_wheels(axes @ beyond, works)
        return self._unloading.gain * ca.if_else(works, spare / request.health, 0)

    def described(self) -> list[AddedStage]:
        if not (unloading := self._unloading):
            return []
        sentences = []
        if unloading.by_rods:
            sentences.append(
                "The magnetorquers dump the wheels' momentum h by m = k (h x B) / |B|², with "
                f"k = {unloading.gain:.3g} 1/s."
            )
        if unloading.by_thrusters:
            sentences.append(
                f"The thrusters unload the wheels once one holds {100 * unloading.start:g} % of its "
                f"capacity, until none holds over {100 * unloading.stop:g} %."
            )
        sentences.append(
            "The wheels cancel that torque, and spare wheels are steered towards their set points."
        )
        return [
            AddedStage("momentum management", " ".join(sentences), "momentum_management = false")
        ]


def lost_axes(vehicle: Vehicle, health: Expr) -> Expr:
    """The projection on the torques that the working wheels cannot give."""
    axes = vehicle.actuators.axes @ ca.diag(health > 0)
    spanned = axes @ least_squares(axes, ca.SX.eye(3))
    return ca.if_else(lacks_an_axis(vehicle, health), ca.SX.eye(3) - spanned, 0)


def _across(field: Expr, vector: Expr) -> Expr:
    return vector - field * ca.dot(field, vector) / (ca.sumsqr(field) + NO_FIELD)


def _shrunk(command: Expr, limits: Array) -> Expr:
    """All alike, so that the torque keeps its direction."""
    return command / ca.fmax(1, ca.norm_inf(command / limits))


def _room(taken: Expr, further: Expr, limits: Array) -> Expr:
    """The greatest share of `further`, up to all, that can be added within these limits."""
    left = ca.fmax(limits - ca.sign(further) * taken, 0)
    return ca.mmin(ca.vertcat(1, ca.if_else(ca.fabs(further) > left, left / ca.fabs(further), 1)))
