"""A spacecraft's planner: the fastest slew that leaves the modes at rest."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import NEVER, Plan, Situation
from ctrldesign.guidance.planner import (
    PerformanceBound,
    Planner,
    VibrationTolerance,
    beyond_limits,
    commanded,
    require_accurate,
    with_margin,
)
from ctrldesign.guidance.reachability import MomentumBudget, Reach, actuated_directions, reach
from ctrldesign.guidance.sampling import on_samples
from ctrldesign.guidance.slew.problem import Slew, slew_for
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.transfer import Trajectory
from ctrldesign.spec.quantities import one_each

INERTIA_DOUBT = 0.25  # momentum below this share of the body's may be an error in the inertia
NOISE = 1e-5  # rad
BEARABLE_DRIFT = math.radians(1)


class SlewPlanner(Planner):
    explains_misses = True

    def check(self) -> None:
        self.derated()
        if cones := self.plant.limits.sun_cones:
            raise SpecError(
                f'minimum-time plans take cones as fixed, and "{cones[0].name}" follows the Sun. Use '
                '`nmpc` with guidance = "none". For a short slew, a wider cone round a fixed direction '
                "can stand for the Sun."
            )

    @property
    def arrival_tolerance(self) -> float:
        return self.settings.arrival

    def bound(self, situation: Situation, timed: bool) -> PerformanceBound:
        plant = as_spacecraft(self.plant)
        found = reach(plant, situation)
        known = PerformanceBound(found.reachable, found.closest_error, reason=found.reason)
        # With one axis the momentum is not all that may be conserved, and only a plan shows the way.
        one_axis = actuated_directions(plant, situation.health).shape[1] == 1
        unproven = replace(known, reachable=None, closest_error=None) if one_axis else known
        if not found.reachable:
            return known
        if plant.limits.sun_cones:
            return replace(unproven, untimed="a cone moves with the Sun")
        if not timed:
            return replace(unproven, untimed="none was sought")
        # Plans keep to IPOPT, since a saved controller must give the commands that it gave. With
        # modes the search takes seconds, so the bound shares it with them.
        slew = slew_for(plant, situation, VibrationTolerance(), by_stages=not plant.vehicle.modes)
        if slew.arrived():
            return replace(known, minimum_time=0.0, rigid_minimum_time=0.0)
        try:
            fastest = require_accurate(slew.rigid_optima[0])
            known = replace(
                known,
                rigid_minimum_time=fastest.duration,
                reason=beyond_limits(plant, situation.state),
            )
            if situation.state[plant.flexible].any():
                # Quieting a deformed start at full torque takes minutes to solve, and bounds nothing:
                # the hub can settle while the modes still ring.
                return replace(known, untimed="the structure starts deformed")
            return replace(known, minimum_time=require_accurate(slew.optimum()).duration)
        except DesignError as error:
            known = known if known.rigid_minimum_time else unproven
            return replace(known, reason=f"The momentum allows rest at the target, but {error}")

    def plan(self, situation: Situation, sample_time: float) -> Plan:
        plant = self.derated()
        situation, found = _practical_reach(plant, situation)
        if found.goal is None:
            raise DesignError(found.reason)
        situation = replace(situation, target=found.goal)
        slew = slew_for(
            plant,
            situation,
            VibrationTolerance(self.settings.quiet_angle, self.settings.quiet_rate),
        )
        underactuated = actuated_directions(plant, situation.health).shape[1] < 3
        # Parking, or shaping, takes long for the least angle, and feedback is then the better way.
        if slew.arrived(
            self.settings.arrival / 2 if underactuated or plant.vehicle.modes else NOISE
        ):
            nothing = np.zeros((0, len(plant.inputs)))
            return self._ending_at_rest(slew, sample_time, situation.state[None, :], nothing)
        return self._moving(slew, sample_time)

    def _moving(self, slew: Slew, sample_time: float) -> Plan:
        states, commands = self._sampled(slew, sample_time)
        return replace(
            self._ending_at_rest(slew, sample_time, states, commands),
            evidence=self._checks(slew, states, commands, sample_time),
        )

    def _ending_at_rest(
        self, slew: Slew, sample_time: float, states: Array, commands: Array
    ) -> Plan:
        plant, situation = slew.plant, slew.situation
        underactuated = actuated_directions(plant, situation.health).shape[1] < 3
        goal = plant.targets.nearest(
            ca.DM(states[-1]), ca.DM(situation.target_at(len(commands) * sample_time))
        )
        rest, holding = map(flat, plant.model.resting_at(goal))
        rest[plant.wheels] = states[-1, plant.wheels]
        rest = flat(plant.model.geometry.aligned(ca.DM(rest), ca.DM(states[-1])))
        return Plan(
            np.vstack([states[:-1, : len(rest)], rest]),
            np.vstack([commanded(commands, situation.health), holding]),
            self.settings.corridor if situation.health.any() else NEVER,
            self.settings.arrival
            if underactuated and situation.health.any()
            else self.settings.corridor,
        )

    def prices(self, situation: Situation) -> list[Check]:
        """What a lower torque limit, and robustness, cost in this situation. IPOPT judges them."""
        plant, settings = self.derated(), self.settings
        if not (settings.max_torque or settings.robust):
            return []
        situation, found = _practical_reach(plant, situation)
        if found.goal is not None:
            quiet = VibrationTolerance(settings.quiet_angle, settings.quiet_rate)
            with suppress(DesignError):
                return self._prices(slew_for(plant, replace(situation, target=found.goal), quiet))
        return []

    def _prices(self, slew: Slew) -> list[Check]:
        robust = self.settings.robust
        checks = [Check("At full torque", slew.optimum(robust).duration, "s")]
        if robust and slew.planned:
            price = slew.optimum(robust).duration - slew.optimum().duration
            checks.append(Check("Price of robustness", price, "s"))
        return checks

    def derated(self) -> SpacecraftPlant:
        """The plant with the plan's own torque limits."""
        plant = as_spacecraft(self.plant)
        if self.settings.max_torque is None:
            return plant
        actuators = plant.vehicle.actuators
        most = one_each(self.settings.max_torque, plant.actuator_count, "actuators", "max_torque")
        weaker = replace(actuators, max_torque=np.minimum(most, actuators.max_torque))
        return plant.with_vehicle(replace(plant.vehicle, actuators=weaker))

    def _share(self, slew: Slew) -> float:
        return self.settings.recovery_share if slew.starts_at_speed else self.settings.torque_share

    def _with_margin(self, slew: Slew, robust: bool) -> tuple[Trajectory, float]:
        return with_margin(slew.optimum(robust), slew.solver(robust), self._share(slew))

    def _sampled(self, slew: Slew, sample_time: float) -> tuple[Array, Array]:
        motion, share = self._with_margin(slew, self.settings.robust)
        every_mode = slew.transfer(slew.excited_modes, self.settings.robust).within(share, 1.0)
        return on_samples(slew.plant, slew.situation.state, every_mode, motion, sample_time)

    def _checks(self, slew: Slew, states: Array, commands: Array, sample_time: float) -> Evidence:
        """Figures from flying the plan open loop on the whole plant."""
        plant, end = slew.plant, states[-1]
        miss = float(
            plant.error(ca.DM(end), ca.DM(slew.situation.target_at(len(commands) * sample_time)))
        )
        checks = [
            Check("Plan", len(commands) * sample_time, "s"),
            *self._prices(slew),
            Check("Share of torque", float((abs(commands) / plant.input_limits[1]).max())),
            Check(
                "Open-loop miss",
                miss,
                "rad",
                miss < self.settings.arrival + 2 * self.settings.quiet_angle,
            ),
        ]
        if slew.excited_modes:
            left = sum(abs(each.reading @ end[plant.flexible]) for each in slew.excited_modes)
            checks.append(Check("Vibration left", float(left), "rad"))
        names = ", ".join(each.name for each in slew.planned)
        return Evidence([f"Modes in the minimum-time problem: {names}."] if names else [], checks)


def _practical_reach(plant: SpacecraftPlant, situation: Situation) -> tuple[Situation, Reach]:
    """Reachability, blind to momentum too small to trust or to leave the target for.

    On two wheels the least momentum moves the nearest place of rest far from the target. Noise, or
    an inertia that is a little off, must not send the vehicle there.
    """
    found = reach(plant, situation)
    rank = actuated_directions(plant, situation.health).shape[1]
    if found.reachable or rank in (0, 3) or situation.moves:
        return situation, found
    budget, inertia = MomentumBudget(plant, situation), plant.vehicle.inertia
    doubt = INERTIA_DOUBT * np.linalg.norm(inertia @ situation.state[RATE])
    round_trip = 4 * Slew(plant, situation, VibrationTolerance()).size.turning_time(0.1, rank - 1)
    attitude = Rotation.from_quat(situation.state[ATTITUDE])
    for ignored in (budget.total, budget.at_target()):
        slight = (
            np.linalg.norm(ignored) < doubt or budget.drift(ignored) * round_trip < BEARABLE_DRIFT
        )
        if slight and not budget.is_still(ignored):
            state = situation.state.copy()
            state[RATE] -= np.linalg.solve(inertia, attitude.apply(ignored, inverse=True))
            eased = replace(situation, state=state)
            if (better := reach(plant, eased)).goal is not None:
                return eased, better
    return situation, found
