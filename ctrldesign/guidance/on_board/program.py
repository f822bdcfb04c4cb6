"""The whole planner as one program. Its host, in Python or in C, calls four procedures.

request   takes the filled-in Request. From now on, `row` gives a safe motion for the meantime.
plan      works until `quota`, and is called again until it ends or the samples have run out.
adopt     makes `row` give the new plan, or a stand-in that holds the target if there is none.
row       writes the next row.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.feedback import Schedule
from ctrldesign.guidance.on_board.numbers import Numbers, Shape
from ctrldesign.guidance.on_board.recovery import Recovery
from ctrldesign.guidance.on_board.rows import Follower, Rows
from ctrldesign.guidance.on_board.sampled_slew import SampledSlew
from ctrldesign.guidance.on_board.search import INTERVALS, Search
from ctrldesign.guidance.on_board.slew_model import Slew, SlewModel
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.guidance.slew.planner import NOISE
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.shooting import Settings, Shooting
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.statements import most_operations

ENTRIES = ("request", "plan", "adopt", "row")
_KNOTS = {"rigid": 2 * INTERVALS, "flexible": 6 * INTERVALS}
# The budget, in stages of a Riccati sweep and in samples of the whole plant.
_SEARCH_STAGES = 100_000
_SAMPLED_STAGES = 30_000
_FLEXIBLE_STAGES = 400_000
_FLOWN_SAMPLES = 40_000
_LENIENCY = 4  # a start beyond a limit aims to be back this much sooner than it must be
_LONGEST_LEAD = 10_000  # samples
_BITS = (
    2.0**36
)  # a request is rounded, so that the last bit of another libm leaves the plan as it is


class Outcome(IntEnum):
    OUT_OF_BUDGET = 0
    PLANNED = 1
    NO_REST = 2
    NO_SLEW = 3


class PlannerProgram:
    def __init__(self, shape: Shape, like: Numbers, plant: SpacecraftPlant) -> None:
        """Only the sizes of `like` and of `plant` count."""
        self.program = program = Program(metered=True)
        self.numbers = Numbers(*(program.variable(len(each)) for each in like))
        self.vehicle = vehicle = Vehicle(program, shape, self.numbers, plant)
        knots = _KNOTS["flexible" if shape.oscillators else "rigid"]
        self._schedule = Schedule(program, vehicle, knots)
        self.follower = Follower(program, vehicle, knots)
        self.rows = Rows(program, vehicle, self.follower, self._schedule)
        self.outcome, self._origin = program.variable(), program.variable()
        self.scratch = (
            program.size
        )  # from here on, nothing is kept from `adopt` to the next `request`
        self._target = program.variable(4)  # as it was given
        self._ahead = program.variable(self.follower.cursor.size)
        self._end = program.variable(vehicle.rigid_size)
        self.slew = slew = Slew(program, vehicle)
        self._settings = settings = Settings(*(program.variable() for _ in Settings._fields))
        model, most = SlewModel(slew, False), INTERVALS if shape.oscillators else knots
        self._rigid = self.shooting = Shooting(program, "rigid", model, settings, most)
        if shape.oscillators:
            model = SlewModel(slew, True)
            self.shooting = Shooting(program, "flexible", model, settings, knots)
        self._schedule.linearise_with(self._rigid)
        self.search = Search(program, slew, self._rigid, self.numbers.search_budget)
        self.sampled = SampledSlew(program, slew, model, self.shooting, self.search)
        self._recovery = Recovery(program, slew) if shape.guards_rate_limits else None
        self._skipped = program.variable()  # samples of the recovery, before the search's start
        with program.procedure("aim") as self._aim:
            self._find_the_goal()
        for name, write in [
            ("request", self._request),
            ("plan", self._plan),
            ("adopt", self._adopt),
        ]:
            with program.procedure(name):
                write()

    def budgets(self, numbers: Numbers) -> tuple[float, float]:
        """The operations allowed to the search, and to a whole plan."""
        stage = self._rigid.stage_operations
        search = _SEARCH_STAGES * stage * (2 if self.vehicle.shape.cones else 1)
        whole = search + (_SAMPLED_STAGES + self._schedule.most_samples(numbers)) * stage
        flown = float(numbers.samples_to_plan[0])
        if self.vehicle.shape.modes:
            whole += _FLEXIBLE_STAGES * self.shooting.stage_operations
            flown += _FLOWN_SAMPLES
        return search, whole + flown * most_operations(self.follower.advance)

    def _request(self) -> None:
        program, vehicle, follower, request = (
            self.program,
            self.vehicle,
            self.follower,
            self.vehicle.request,
        )
        self._target.value = request.target.value
        for each in (request.state, request.inertia_change, request.target, request.target_rate):
            each.value = ca.floor(each.value * _BITS + 0.5) / _BITS
        vehicle.learn()
        self._origin.value = request.optional.value * (self._origin.value + request.elapsed.value)
        follower.samples.value *= request.optional.value
        self.rows.cursor.value = self._ahead.value = ca.vertcat(
            self._origin.value, request.state.value
        )
        self.rows.planning.value, self.outcome.value = 1, int(Outcome.OUT_OF_BUDGET)
        program.quota.value = ca.inf
        state = request.state.value
        self._schedule.rest(
            vehicle.resting(state[ATTITUDE], self._wheels(state)), self._schedule.meanwhile
        )
        program.flush()
        program.work.value = program.quota.value = 0

    def _wheels(self, state: Expr) -> Expr:
        return state[RATE.stop : self.vehicle.rigid_size, 0]

    def _plan(self) -> None:
        program, slew, vehicle, numbers = self.program, self.slew, self.vehicle, self.numbers
        knots, needed = self.shooting.motion.knots, program.variable()
        self._look_ahead()
        slew.authority.measure()
        self._skipped.value = self.sampled.reserved.value = 0
        program.call(self._aim)
        if self._recovery:
            self._recovery.run()
            self._skipped.value = self._recovery.samples.value
            self.sampled.reserved.value = self._recovery.knots.count.value
            with program.when(self._skipped.value):
                program.call(self._aim)
        # Parking, or shaping, takes long for the least angle, and feedback is then the better way.
        rank = slew.authority.rank.value
        near = ca.if_else(
            ca.logic_or(rank < 3, vehicle.shape.modes), numbers.arrival.value / 2, NOISE
        )
        needed.value = slew.goal.exists.value * (rank > 0) * (1 - (slew.size.distance.value < near))
        knots.count.value = self.sampled.samples.value = 0
        self.sampled.arrives.value = slew.goal.exists.value
        self._end.value = slew.start.value[: vehicle.rigid_size]
        with program.when(needed.value):
            self._fastest_slew()
            self._end.value = self.shooting.motion.states[knots.count][: vehicle.rigid_size]
        with program.when(self.sampled.arrives.value):
            goal = slew.goal.attitude.value
            goal = vehicle.target_after(
                goal, self.sampled.samples.value * numbers.sample_time.value
            )
            goal = ca.if_else(
                ca.norm_1(goal - vehicle.request.target.value), goal, self._target.value
            )
            self._end.value = vehicle.resting(goal, self._wheels(self._end.value))
            if self._recovery:
                self._recovery.prepend(self.shooting.motion)
                self.sampled.samples.value += self._skipped.value
            self._schedule.rest(self._end.value, self._schedule.at_rest)
            self._schedule.along(self.shooting.motion, self._end)
        failure = ca.if_else(slew.goal.exists.value, int(Outcome.NO_SLEW), int(Outcome.NO_REST))
        self.outcome.value = ca.if_else(self.sampled.arrives.value, int(Outcome.PLANNED), failure)

    def _find_the_goal(self) -> None:
        """And the size of the slew to it, from the start as it now stands."""
        slew, vehicle, numbers = self.slew, self.vehicle, self.numbers
        slew.goal.find((self._lead + self._skipped.value) * numbers.sample_time.value)
        slew.cones.clear_the_goal()
        rigid = slew.start.value[: vehicle.rigid_size]
        slew.size.estimate(
            rigid,
            slew.goal.attitude.value,
            slew.goal.on_one_axis.value,
            slew.cones.depth_at_the_start,
        )
        whole = slew.whole.value  # less the stray momentum
        rate = whole[RATE] + (rigid[RATE] - vehicle.mean(whole)[RATE])
        slew.whole.value = ca.vertcat(
            whole[ATTITUDE], rate, self._wheels(rigid), whole[vehicle.rigid_size :, 0]
        )

    @property
    def _lead(self) -> Expr:
        """The samples from the request to the plan's start."""
        return self.numbers.samples_to_plan.value * (self.numbers.samples_to_plan.value > 1)

    def _look_ahead(self) -> None:
        """The plan starts where the meantime's motion ends."""
        program, follower, lead = self.program, self.follower, self.program.variable()
        lead.value = self._lead
        with program.loop(_LONGEST_LEAD, lead):
            follower.cursor.value = self._ahead.value
            program.call(follower.advance)
            self._ahead.value = follower.cursor.value
            program.pause()
        self.slew.whole.value = self._ahead.value[1:]
        self.slew.start.value = self.slew.encoded(self.slew.whole.value)

    def _fastest_slew(self) -> None:
        program, numbers, size = self.program, self.numbers, self.slew.size
        share, position, warm = (program.variable() for _ in range(3))
        at_speed = (self.slew.authority.rank.value == 3) * (
            size.stopping_time.value > size.duration.value / 5
        )
        share.value = ca.if_else(at_speed, numbers.recovery_share.value, numbers.torque_share.value)
        self._settings.share.value = share.value
        sample = self._ahead.value[0] + self._skipped.value
        position.value = sample * numbers.sample_time.value
        warm.value = sample + 1 < self.follower.samples.value
        self.slew.plan_the_return(share.value)
        self.slew.cones.plan_the_escape(share)
        self.search.run(self.follower.knots, position, warm)
        self.slew.return_time.value *= _LENIENCY
        self.sampled.run(share)

    def _adopt(self) -> None:
        program, vehicle, follower, rows = self.program, self.vehicle, self.follower, self.rows
        rows.planning.value = self._origin.value = 0
        rows.failed.value = self.outcome.value != int(Outcome.PLANNED)
        with program.when(rows.failed.value):
            target = self._target.value
            rows.rest.value = vehicle.resting(target, ca.SX.zeros(vehicle.shape.wheels))
            rows.cursor.value = ca.vertcat(0, target, ca.SX.zeros(vehicle.flying.size - 4))
            self._schedule.at_rest.value, follower.samples.value = self._schedule.meanwhile.value, 0
        with program.when(1 - rows.failed.value):
            rows.rest.value, rows.cursor.value = (
                self._end.value,
                ca.vertcat(0, self.slew.whole.value),
            )
            rows.underactuated.value = self.slew.authority.rank.value < 3 - vehicle.shape.boresight
            follower.samples.value = self.sampled.samples.value
            follower.knots.copy(self.shooting.motion.knots)
