"""The planner for any plant whose state is a plain vector."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.guidance.planner import (
    PerformanceBound,
    Planner,
    beyond_limits,
    commanded,
    with_margin,
)
from ctrldesign.guidance.point_to_point.constrained import ConstrainedMove
from ctrldesign.guidance.point_to_point.search import Fastest, fastest_move
from ctrldesign.guidance.point_to_point.whole_samples import fewest_samples
from ctrldesign.guidance.sampling import on_samples, require_few_samples
from ctrldesign.recent import Recent
from ctrldesign.solvers.transfer import Trajectory
from ctrldesign.spec import limits

_ROUNDED = 1e-4  # a target typed to a few digits is this near a state of rest
_recent = Recent[tuple[ConstrainedMove, Trajectory]](8)  # the verdict asks for the controllers' own


class PointToPointPlanner(Planner):
    unread_keys = ("recovery_share", "quiet_angle", "quiet_rate", "corridor", "arrival")

    def check(self) -> None:
        if not np.isfinite(self.plant.input_limits).all():
            raise SpecError("without limits on every input there is no minimum time. Add them.")
        if len(self.plant.states) > limits.PLANNED_STATES:
            raise SpecError(
                f"a plan takes at most {limits.PLANNED_STATES} states. Reduce the plant."
            )
        if self._is_out_of_scope:
            raise SpecError(
                "a discrete plant has a minimum-time plan only if it is linear, with no constraints or "
                'rate limits. Use "nmpc" without guidance.'
            )
        for key in ("robust", "max_torque"):
            if getattr(self.settings, key):
                raise SpecError("only a spacecraft's plan has this. Remove it.", key)

    @property
    def _is_constrained(self) -> bool:
        return bool(self.plant.limits.constraints or self.plant.actuation.rate_limits)

    @property
    def _is_out_of_scope(self) -> bool:
        return self.plant.stepping.by_differences and (
            self._is_constrained or not self.plant.stepping.linear_enough
        )

    def _constrained(self, situation: Situation) -> tuple[ConstrainedMove, Trajectory]:
        def solve() -> tuple[ConstrainedMove, Trajectory]:
            move = ConstrainedMove(fastest_move(self.plant, situation), situation.command)
            return move, move.fastest()

        plant = self.plant
        key = plant.settings.model_dump_json(), as_key(plant.parameters), situation.key
        return _recent.get(key, solve)

    def bound(self, situation: Situation, timed: bool) -> PerformanceBound:
        """Only a solution shows the target to be reachable. Without one, nothing is claimed."""
        plant = self.plant
        if cause := self._why_not_timed(situation) if timed else "none was sought":
            return PerformanceBound(untimed=cause)
        try:
            if self._has_arrived(situation):
                least = 0.0
            elif self._is_constrained:
                least = self._constrained(situation)[1].duration
            elif plant.period:
                least = len(fewest_samples(plant, situation, plant.period, 1.0)[1]) * plant.period
            else:
                least = fastest_move(plant, situation).motion.duration
        except DesignError as error:
            return PerformanceBound(reason=f"No minimum time is known: {error}")
        return PerformanceBound(True, 0.0, least, reason=beyond_limits(plant, situation.state))

    def _why_not_timed(self, situation: Situation) -> str:
        plant, target = self.plant, situation.target
        if not np.isfinite(plant.input_limits).all():
            return "an input has no limit"
        if self._is_out_of_scope or (plant.period and self._is_constrained):
            return "a discrete plant is planned only if it is linear, with no constraints or rate limits"
        if plant.actuation.dead_times.any():
            return "the planner leaves out the dead times"
        if len(plant.states) > limits.PLANNED_STATES:
            return f"the planner takes at most {limits.PLANNED_STATES} states"
        apart = float(plant.error(plant.resting_at(ca.DM(target))[0], ca.DM(target)))
        return "the target is no state of rest" if apart > _ROUNDED * abs(target).max() else ""

    def plan(self, situation: Situation, sample_time: float) -> Plan:
        plant = self.plant
        if self._has_arrived(situation):
            return Plan.hold(plant, situation)
        if plant.stepping.by_differences:
            states, commands = fewest_samples(
                plant, situation, sample_time, self.settings.torque_share
            )
            checks = list[Check]()
        elif self._is_constrained:
            move, fastest = self._constrained(situation)
            states, commands = move.on_samples(fastest, sample_time, self.settings.torque_share)
            checks = [Check("At full input", fastest.duration, plant.time_unit)]
        else:
            states, commands, checks = self._sampled(fastest_move(plant, situation), sample_time)
        goal, holding = map(flat, plant.resting_at(ca.DM(situation.target)))
        corridor = float(np.ptp(plant.errors(states, situation.target))) / 2
        checks.insert(0, Check("Plan", len(commands) * sample_time, plant.time_unit))
        return Plan(
            np.vstack([states[:-1], goal]),
            np.vstack([commanded(commands, situation.health), holding]),
            corridor,
            corridor,
            evidence=Evidence(list(filter(None, [beyond_limits(plant, situation.state)])), checks),
        )

    def _has_arrived(self, situation: Situation) -> bool:
        """Raises DesignError if it has not, and the target cannot be held."""
        goal, holding = map(flat, self.plant.resting_at(ca.DM(situation.target)))
        rows, (lower, upper) = self.plant.targets.must_arrive(), self.plant.input_limits
        if np.allclose(rows @ situation.state, rows @ goal, rtol=1e-9, atol=1e-12):
            return True
        if not ((lower < holding) & (holding < upper)).all():
            raise DesignError(
                "holding the target leaves an input on its limit, or beyond it. Widen that limit."
            )
        return False

    def _sampled(self, fastest: Fastest, sample_time: float) -> tuple[Array, Array, list[Check]]:
        plant, move = self.plant, fastest.move
        motion, share = with_margin(fastest.motion, fastest.solver, self.settings.torque_share)
        checks = [Check("At full input", fastest.motion.duration, plant.time_unit)]
        transfer = move.sampled(sample_time).within(share, 1.0)
        require_few_samples(motion.duration, sample_time)
        try:
            states, commands = on_samples(
                plant, move.situation.state, transfer, motion, sample_time
            )
        except DesignError:
            # No long plan of an unstable plant can be flown open loop. Feedback keeps it on the path.
            times = np.arange(math.ceil(motion.duration / sample_time) + 1) * sample_time
            motion = motion.on(times)
            return move.decoded(motion.states), transfer.to_plant(motion.inputs), checks
        miss = float(plant.targets.state_distance(ca.DM(states[-1]), ca.DM(move.goal)))
        size = np.ptp(states, axis=0).max()
        beyond_rounding = 0.0 if miss <= 1e-8 * size else miss
        checks.append(Check("Open-loop miss", beyond_rounding, "", miss < 0.01 * size))
        return states, commands, checks
