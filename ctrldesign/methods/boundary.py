"""Boundary control of hinged panels, with an observer that measures only the hub."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Channel, Evidence, Table
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.loop_poles import is_stable, loop_poles
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import delivered
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.scales import fastest_bandwidth
from ctrldesign.plants.spacecraft.vehicle import (
    ATTITUDE,
    RATE,
    RIGID,
    TURN,
    WITHOUT_TURN,
    frame_rate,
    in_deviations,
)
from ctrldesign.spec.quantities import Unit
from ctrldesign.structures.elements import Field
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.symbolic.layout import split

_Spring = Annotated[float, Unit("N m", above=0)]
_Damper = Annotated[float, Unit("N m s", above=0)]
_DAMPING = 0.9
_OBSERVER_SPEED = 3  # times the loop's
_HINGE_SHARE = 0.1
_SOFTENINGS = 6


class Boundary(Method):
    """PD feedback of the hub, plus the roots' estimated slopes and twist gradients.

    Twist gains (`kt`) act about the first appendage's direction, and bending gains (`kb`) about the
    other axes. Defaults come from the inertia and the limits.
    """

    method: Literal["boundary"] = "boundary"
    kbp: _Spring | None = None
    """On the hub's angle."""
    kbd: _Damper | None = None
    """On the hub's rate."""
    kbc: Annotated[float, Unit("N m", least=0)] | None = None
    """On each root's slope. By default, a tenth of the softest root hinge's stiffness."""
    ktp: _Spring | None = None
    """On the hub's angle."""
    ktd: _Damper | None = None
    """On the hub's rate."""
    ktc: Annotated[float, Unit("N m^2", least=0)] = 0.0
    """On each root's twist gradient."""
    kbop: _Spring | None = None
    """On the observer's angle error."""
    kbod: _Damper | None = None
    """On the observer's rate error."""
    ktop: _Spring | None = None
    """On the observer's angle error."""
    ktod: _Damper | None = None
    """On the observer's rate error."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if not as_spacecraft(plant).vehicle.modes.structure.size:
            cause = (
                '"boundary" needs the appendages\' geometry. Add [[plant.appendages]], or use "pd".'
            )
            raise SpecError(cause, "method")

    def design(self, plant: Plant) -> Design:
        plant = as_spacecraft(plant)
        for softening in range(_SOFTENINGS):  # only the gains that are left to their defaults
            numbers = self._numbers(plant, self._softness * 0.5**softening)
            poles = loop_poles(plant, self, numbers)
            if is_stable(poles, self.sample_time):
                note = (
                    "Hub feedback, plus kbc times the root slopes and ktc times the twist gradients, which "
                    "come from a copy of the model."
                )
                return Design(numbers, Evidence([note], tables=_tables(numbers)))
            if softening == 0:
                worst = poles[0]
        raise DesignError(
            f"these gains make the sampled loop unstable: it has a pole at {worst.real:+.3g} "
            f"± {worst.imag:.3g}j 1/s. {self._remedy(plant, worst)}"
        )

    def _remedy(self, plant: SpacecraftPlant, pole: complex) -> str:
        hinge = _softest_root_hinge(plant)
        if hinge and (self.kbc or 0) >= hinge:
            return (
                f"kbc outweighs the root hinge's {hinge:g} N m and reverses its spring. Lower kbc."
            )
        if plant.vehicle.free_frequencies()[-1] * self.sample_time > np.pi or (
            pole.imag * self.sample_time > 1
        ):
            return (
                "Held for a sample, rate feedback drives the fastest modes. Shorten sample_time, "
                "lower the gains, or give the appendages their damping."
            )
        return "Lower kbc and ktc, or shorten sample_time."

    def _numbers(self, plant: SpacecraftPlant, softness: float) -> Designed:
        vehicle, modes = plant.vehicle, plant.vehicle.modes
        along = modes.structure.lines[0].axes[0]
        twisting = np.outer(along, along)

        def gains(bending: float | None, twist: float | None, default: float) -> Array:
            across, about = (
                part @ vehicle.inertia @ part * default if given is None else part * given
                for part, given in [(np.eye(3) - twisting, bending), (twisting, twist)]
            )
            return across + about

        def on_root(field: Field) -> Array:
            gain = self.ktc if field.twists else self.kbc
            gain = softness * _HINGE_SHARE * _softest_root_hinge(plant) if gain is None else gain
            return gain * np.outer(field.turn_axis, field.at(0.0, 1))

        loop = softness * self.scales(plant).bandwidth / self._softness
        fastest = softness * fastest_bandwidth(plant.vehicle, self.sample_time)
        observer = min(_OBSERVER_SPEED * loop, fastest)
        free = plant.with_vehicle(replace(vehicle, orbit_rate=0.0))
        a, b, by_torque, _ = free.jacobians()
        kept = np.r_[:RIGID, in_deviations(plant.flexible)]
        inputs = np.hstack([by_torque, b[:, plant.voltages]])
        transition, effect = zero_order_hold(a[np.ix_(kept, kept)], inputs[kept], self.sample_time)
        return {
            "angle_gain": gains(self.kbp, self.ktp, loop**2),
            "rate_gain": gains(self.kbd, self.ktd, 2 * _DAMPING * loop),
            "observer_angle_gain": gains(self.kbop, self.ktop, observer**2),
            "observer_rate_gain": gains(self.kbod, self.ktod, 2 * _DAMPING * observer),
            "root_gain": np.hstack([on_root(f) for f in modes.structure.fields]) @ modes.shapes.T,
            "transition": transition[:, WITHOUT_TURN],
            "effect": effect,
        }

    def law(self, plant: Plant, numbers: Designed) -> Law:
        """The memory is the observer's next state if nothing were commanded, after a flag."""
        craft = as_spacecraft(plant)
        model, count = craft.model, len(craft.vehicle.modes)
        transition, effect = (_sparse(numbers[key]) for key in ("transition", "effect"))
        tips = craft.tip_readings()
        motion_sizes = [3, count, count]  # of w, n and n'

        def observed(memory: Expr, now: LawInput) -> tuple[Expr, Expr]:
            """The estimates of the attitude, and of (w, n, n')."""
            believes, attitude, turn, motion = split(memory, [1, 4, 3, sum(motion_sizes)])
            voltages = now.last_command[craft.voltages, 0]
            driven = effect @ ca.vertcat(
                delivered(craft.vehicle, now.last_command, now.health), voltages
            )
            attitude = rotations.product(
                attitude, rotations.from_rotation_vector(turn + driven[TURN])
            )
            measured = ca.vertcat(now.state[RATE], ca.DM.zeros(2 * count))
            return (
                ca.if_else(believes > 0, attitude / ca.norm_2(attitude), now.state[ATTITUDE]),
                ca.if_else(believes > 0, motion + driven[WITHOUT_TURN], measured),
            )

        def predicted(attitude: Expr, motion: Expr, now: LawInput) -> Expr:
            error = rotations.relative(now.state[ATTITUDE], attitude)
            innovation = rotations.rotation_vector(error)
            rate, _, _ = split(motion, motion_sizes)
            torque = (
                model.vehicle.inertia @ model.derivative(now.state, model.rest_input)[RATE]
                + numbers["observer_angle_gain"] @ innovation
                + numbers["observer_rate_gain"] @ (now.state[RATE] - rate)
            )
            after = transition @ motion + effect[:, : torque.size1()] @ torque
            frame = self.sample_time * frame_rate(attitude, model.vehicle.orbit_rate)
            return ca.vertcat(1, attitude, after[TURN] - frame, after[WITHOUT_TURN])

        def step(memory: Expr, now: LawInput) -> LawOutput:
            attitude, motion = observed(memory, now)
            _, modal, _ = split(motion, motion_sizes)
            reference = now.reference.states[:, 0]
            error = rotations.relative(now.state[ATTITUDE], reference[ATTITUDE])
            torque = (
                -numbers["angle_gain"] @ rotations.rotation_vector(error)
                - numbers["rate_gain"] @ (now.state[RATE] - reference[RATE])
                - numbers["root_gain"] @ modal
            )
            signals = ca.vertcat(_roll_pitch_yaw(attitude), *(each @ modal for _, each in tips))
            kept = predicted(attitude, motion, now)
            return LawOutput(now.reference.commands[:, 0], kept, signals, effort=torque)

        def believing(state: Array, believes: float = 1.0) -> Array:
            return np.r_[believes, state[ATTITUDE], 0, 0, 0, state[RATE], state[craft.flexible]]

        truths = [Channel("angle", "rad", ["roll", "pitch", "yaw"]), *(each for each, _ in tips)]
        slowest = np.linalg.eigvals(np.linalg.solve(model.vehicle.inertia, numbers["angle_gain"]))
        return Law(
            step,
            believing(craft.rest_state, 0.0),
            channels=[replace(t, name=f"{t.name}_estimate", estimates=t.name) for t in truths],
            settling_time=6 / float(np.sqrt(abs(slowest).min())),
            memory_for=believing,
        )


def _softest_root_hinge(plant: SpacecraftPlant) -> float:
    hinges = [line.appendage.pieces()[0].hinge for line in plant.vehicle.modes.structure.lines]
    return min((hinge.stiffness for hinge in hinges if hinge), default=0.0)


def _sparse(matrix: Array) -> ca.DM:
    """Without its exact zeros, which would each cost a multiplication in every sample."""
    return ca.sparsify(ca.DM(matrix))


def _roll_pitch_yaw(attitude: Expr) -> Expr:
    turn = rotations.matrix(attitude)
    pitch = ca.atan2(-turn[2, 0], ca.norm_2(turn[2, 1:]))
    return ca.vertcat(ca.atan2(turn[2, 1], turn[2, 2]), pitch, ca.atan2(turn[1, 0], turn[0, 0]))


def _tables(numbers: Designed) -> list[Table]:
    labels = {
        "angle_gain": "Angle, N m",
        "rate_gain": "Rate, N m s",
        "observer_angle_gain": "Observer's angle, N m",
        "observer_rate_gain": "Observer's rate, N m s",
    }
    gains = [[label, *np.diag(numbers[key])] for key, label in labels.items()]
    return [
        Table("Gains about each body axis", ["On", "x", "y", "z"], gains, "Defaults are filled in.")
    ]
