"""Guidance along the fastest manoeuvre that the working actuators allow."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import NEVER, Guidance, Plan, Situation
from ctrldesign.guidance.point_to_point import MOST_STATES, PointToPoint
from ctrldesign.guidance.reachability import MomentumBudget, Reach, actuated_directions, reach
from ctrldesign.guidance.sampling import on_samples, require_few_samples
from ctrldesign.guidance.slew import Quiet, Slew, slew_for
from ctrldesign.guidance.transfer import Motion, Solver
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import ATTITUDE, RATE, SpacecraftPlant
from ctrldesign.plants.vector_plant import VectorPlant
from ctrldesign.spec.quantities import ONE_OR_LIST, Flag, Numbers, Share, Tolerance, Unit, one_each

_STATE_SHARE = 0.97  # of the momentum and rate limits; time grows in proportion, so it is small
_CORRECTION_ROOM = 1.06  # moving onto the samples may use this much more than `torque_share`
_INERTIA_DOUBT = 0.25  # momentum below this share of the body's may be an error in the inertia
_NOISE = 1e-5  # rad
_BEARABLE_DRIFT = math.radians(1)


class MinimumTime(Guidance):
    """Plans the fastest slew on the working actuators that leaves the modes at rest."""

    kind: Literal["minimum_time"] = "minimum_time"
    learns_inertia: ClassVar[bool] = True
    uses_modes: ClassVar[bool] = True
    torque_share: Share = 0.92
    """The share of each limit that the plan uses. The rest is left for feedback."""
    recovery_share: Share = 0.98
    """The same for a three-axis plan that starts at speed, as after a fault in mid-slew. Braking
    time grows in proportion to the margin, and not as its square root."""
    max_torque: Annotated[Numbers, Unit("N m", ONE_OR_LIST, above=0)] | None = None
    """A spacecraft's plan takes this as the limit, where it is below the actuators' own."""
    robust: Flag = False
    """Makes the vibration left at the end insensitive to errors in the modes' frequencies."""
    quiet_angle: Tolerance = Quiet.angle
    """A mode that could rock the hub by more than this is planned for."""
    quiet_rate: Annotated[float, Unit("rad/s", above=0)] = Quiet.rate
    """Likewise for the hub's rate."""
    corridor: Tolerance = math.radians(5)
    """It plans again when the attitude is this far from the plan."""
    arrival: Tolerance = math.radians(0.03)
    """On fewer than three axes, it plans again when it has ended this far from its goal."""

    def check(self, plant: Plant) -> None:
        if isinstance(plant, SpacecraftPlant):
            self._derated(plant)
            return
        if not np.isfinite(plant.input_limits).all():
            raise SpecError("without limits on every input there is no minimum time. Add them.")
        if len(plant.states) > MOST_STATES:
            raise SpecError(f"a plan takes at most {MOST_STATES} states. Reduce the plant.")
        for key in ("robust", "max_torque"):
            if getattr(self, key):
                raise SpecError("only a spacecraft's plan has this. Remove it.", key)

    def _derated(self, plant: SpacecraftPlant) -> SpacecraftPlant:
        if self.max_torque is None:
            return plant
        actuators = plant.vehicle.actuators
        most = one_each(self.max_torque, plant.actuator_count, "actuators", "max_torque")
        weaker = replace(actuators, max_torque=np.minimum(most, actuators.max_torque))
        return plant.with_vehicle(replace(plant.vehicle, actuators=weaker))

    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        if isinstance(plant, VectorPlant):
            return self._move(PointToPoint(plant, situation), sample_time)
        assert isinstance(plant, SpacecraftPlant)
        plant = self._derated(plant)
        situation, found = _practical_reach(plant, situation)
        if found.goal is None:
            raise DesignError(found.reason)
        situation = replace(situation, target=found.goal)
        slew = slew_for(plant, situation, Quiet(self.quiet_angle, self.quiet_rate))
        states = situation.state[None, :]
        commands: Array = np.zeros((0, len(plant.inputs)))
        evidence = Evidence()
        underactuated = actuated_directions(plant, situation.health).shape[1] < 3
        # Parking, or shaping, takes long for the least angle, and feedback is then the better way.
        if not slew.arrived(self.arrival / 2 if underactuated or plant.vehicle.modes else _NOISE):
            states, commands = self._sampled(slew, sample_time)
            evidence = self._checks(slew, states, commands, sample_time)
        rest, holding = map(flat, plant.model.resting_at(ca.DM(found.goal)))
        rest[plant.wheels] = states[-1, plant.wheels]
        rest = flat(plant.model.aligned(ca.DM(rest), ca.DM(states[-1])))
        return Plan(
            np.vstack([states[:-1, : len(rest)], rest]),
            np.vstack([_commanded(commands, situation.health), holding]),
            self.corridor if situation.health.any() else NEVER,
            self.arrival if underactuated and situation.health.any() else self.corridor,
            evidence=evidence,
        )

    def arrival_tolerance(self, plant: Plant) -> float:
        return self.arrival if isinstance(plant, SpacecraftPlant) else NEVER

    def _move(self, move: PointToPoint, sample_time: float) -> Plan:
        if move.arrived():
            return Plan.hold(move.plant, move.situation)
        plant, fastest = move.plant, move.optimum
        motion, share = self._with_margin(fastest, Solver(move.transfer), self.torque_share)
        checks = [Check("At full input", fastest.duration, plant.time_unit)]
        transfer = move.sampled(sample_time).within(share, 1.0)
        require_few_samples(motion.duration, sample_time)
        try:
            states, commands = on_samples(
                plant, move.situation.state, transfer, motion, sample_time
            )
            miss = float(plant.distance(ca.DM(states[-1]), ca.DM(move.goal)))
            checks.append(
                Check("Open-loop miss", miss, "", miss < 0.01 * np.ptp(states, axis=0).max())
            )
        except DesignError:
            # No long plan of an unstable plant can be flown open loop. Feedback keeps it on the path.
            times = np.arange(math.ceil(motion.duration / sample_time) + 1) * sample_time
            motion = motion.on(times)
            states, commands = move.decoded(motion.states), transfer.to_plant(motion.inputs)
        checks.insert(0, Check("Plan", len(commands) * sample_time, plant.time_unit))
        corridor = float(np.ptp(move.plant.errors(states, move.situation.target))) / 2
        return Plan(
            np.vstack([states[:-1], move.goal]),
            np.vstack([_commanded(commands, move.situation.health), move.holding]),
            corridor,
            corridor,
            evidence=Evidence(checks=checks),
        )

    def _sampled(self, slew: Slew, sample_time: float) -> tuple[Array, Array]:
        planned = self.recovery_share if slew.starts_at_speed else self.torque_share
        motion, share = self._with_margin(
            slew.optimum(self.robust), slew.solver(self.robust), planned
        )
        every_mode = slew.transfer(slew.ringing, self.robust).within(share, 1.0)
        return on_samples(slew.plant, slew.situation.state, every_mode, motion, sample_time)

    @staticmethod
    def _with_margin(fastest: Motion, solver: Solver, share: float) -> tuple[Motion, float]:
        """The optimum for a share of the inputs, and the share that later corrections may use."""
        slower = fastest.stretched(fastest.duration / math.sqrt(share))
        for state_share in (_STATE_SHARE, 1.0):  # the goal may need all the wheels' capacity
            if found := solver.solve(slower, True, solver.transfer.within(share, state_share)):
                return found, min(1.0, share * _CORRECTION_ROOM)
        return fastest, 1.0

    def _checks(self, slew: Slew, states: Array, commands: Array, sample_time: float) -> Evidence:
        """Figures from flying the plan open loop on the whole plant."""
        plant, end = slew.plant, states[-1]
        miss = float(plant.error(ca.DM(end), ca.DM(slew.situation.target)))
        checks = [
            Check("Plan", len(commands) * sample_time, "s"),
            Check("At full torque", slew.optimum(self.robust).duration, "s"),
            Check("Share of torque", float((abs(commands) / plant.input_limits[1]).max())),
            Check("Open-loop miss", miss, "rad", miss < self.arrival + 2 * self.quiet_angle),
        ]
        if self.robust and slew.planned:
            price = slew.optimum(robust=True).duration - slew.optimum().duration
            checks.append(Check("Price of robustness", price, "s"))
        if slew.ringing:
            left = sum(abs(each.reading @ end[plant.modal.start :]) for each in slew.ringing)
            checks.append(Check("Vibration left", float(left), "rad"))
        names = ", ".join(each.name for each in slew.planned)
        return Evidence([f"Modes in the minimum-time problem: {names}."] if names else [], checks)


def _commanded(delivered: Array, health: Array) -> Array:
    return delivered[:, : len(health)] / np.where(health > 0, health, 1)


def _practical_reach(plant: SpacecraftPlant, situation: Situation) -> tuple[Situation, Reach]:
    """Reachability, blind to momentum too small to trust or to leave the target for.

    On two wheels the least momentum moves the nearest place of rest far from the target. Noise, or
    an inertia that is a little off, must not send the vehicle there.
    """
    found = reach(plant, situation)
    rank = actuated_directions(plant, situation.health).shape[1]
    if found.reachable or rank in (0, 3):
        return situation, found
    budget, inertia = MomentumBudget(plant, situation), plant.vehicle.inertia
    doubt = _INERTIA_DOUBT * np.linalg.norm(inertia @ situation.state[RATE])
    round_trip = 4 * Slew(plant, situation, Quiet()).size.turning_time(0.1, rank - 1)
    attitude = Rotation.from_quat(situation.state[ATTITUDE])
    for ignored in (budget.total, budget.at_target()):
        slight = (
            np.linalg.norm(ignored) < doubt or budget.drift(ignored) * round_trip < _BEARABLE_DRIFT
        )
        if slight and not budget.is_still(ignored):
            state = situation.state.copy()
            state[RATE] -= np.linalg.solve(inertia, attitude.apply(ignored, inverse=True))
            eased = replace(situation, state=state)
            if (better := reach(plant, eased)).goal is not None:
                return eased, better
    return situation, found
