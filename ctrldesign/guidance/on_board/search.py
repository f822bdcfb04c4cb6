"""The fastest rigid slew, from seeded starts of which ever fewer get ever more iterations."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.slew_model import Slew
from ctrldesign.solvers.knots import Knots
from ctrldesign.solvers.shooting import Shooting
from ctrldesign.symbolic.algebra import clip, least_squares
from ctrldesign.symbolic.program.builder import Program, Variable

INTERVALS = 16
# For each round: its starts, their iterations, and the penalty at which those begin.
_STARTS = (16, 4, 1)
_ITERATIONS = (8, 12, 25)
_PENALTIES = (8, 30, 600)
_SPENT = (0.45, 0.6, 1.0)  # the share of the budget after which a round takes no further start
_ON_THREE_AXES = (10, 3, 1)  # from rest, they have fewer local optima
_ROUND_CONES = (40, 10, 3)  # each way round is an optimum of its own
_WITH_A_PLAN = (2, 1, 1)  # starts in each round, if one of them is a plan that still serves
_GROWTH = 1.2  # of the penalty in an iteration
_MOST_PENALTY = 3000
_GAP = 1e-5  # the duality gap at which a QP is solved
_DAMPING = 0.1  # of a start's first step
_SPREAD = 0.3  # of the starts' durations
_CONVERGED = 1e-4
_TURN_IN_A_STEP = 0.7  # rad


class Search:
    """`run` leaves the fastest motion in `best`, and its duration in `duration`."""

    def __init__(self, program: Program, slew: Slew, shooting: Shooting, budget: Variable) -> None:
        self._program, self._slew, self._shooting, self._budget = program, slew, shooting, budget
        inputs, cones = slew.vehicle.shape.actuators, slew.vehicle.shape.cones
        self._count = count = (_ROUND_CONES if cones else _STARTS)[0]
        self.best, self.duration = Knots(program, INTERVALS, inputs), program.variable()
        self._pool = program.table(count * INTERVALS, inputs + 1)
        self._scores, self._new_scores = program.table(count), program.table(count)
        self._chosen, self._random, self.score = (program.variable() for _ in range(3))

    def run(self, flown: Knots, position: Variable, warm: Variable) -> None:
        """If `warm`, what is left of `flown` from the time `position` on is one of the starts."""
        program, settings, size = self._program, self._shooting.settings, self._slew.size
        settings.amplitude.value = ca.fmin(
            1, 3 * self._slew.authority.ramp_time.value / size.duration.value
        )
        settings.free_time.value, settings.last_gap.value = 1, _GAP
        settings.duration.value = size.duration.value / 2
        settings.longest_step.value = _TURN_IN_A_STEP / size.fastest_rate.value
        self._shooting.offset.value, self._shooting.motion.knots.count.value = 0, INTERVALS
        self._random.value = 1
        with program.loop(self._count) as start:
            self._chosen.value = self._new_scores[start] = start.value
            self._guess()
            with program.when(warm.value * (start.value == 0)):
                self._remainder(flown, position)
            self._exchange(store=True)
        starts, iterations, penalty = (program.variable() for _ in range(3))
        with program.loop(len(_STARTS)) as round_:
            this = ca.DM(range(len(_STARTS))) == round_.value
            plain = (self._slew.authority.rank.value == 3) * (
                size.stopping_time.value < size.duration.value / 10
            )
            cold = (
                _ROUND_CONES
                if self._slew.vehicle.shape.cones
                else ca.if_else(plain, _ON_THREE_AXES, _STARTS)
            )
            starts.value = ca.dot(this, ca.if_else(warm.value, _WITH_A_PLAN, cold))
            iterations.value, penalty.value = ca.dot(this, _ITERATIONS), ca.dot(this, _PENALTIES)
            self._next_round()
            with program.loop(self._count, starts) as turn:
                spent = (
                    ca.dot(ca.DM(range(len(_SPENT))) == round_.value, _SPENT) * self._budget.value
                )
                program.leave_if((turn.value > 0) * (program.work.value > spent))
                self._take_the_best()
                settings.penalty.value = penalty.value
                self._iterate(iterations)
        if self._slew.vehicle.shape.cones:  # the last round had several starts
            self._next_round()
            self._take_the_best()
            program.call(self._shooting.begin)
        self.best.copy(self._shooting.motion.knots)
        self.duration.value = self._shooting.motion.duration.value

    def _next_round(self) -> None:
        with self._program.loop(self._count) as start:
            self._scores[start], self._new_scores[start] = self._new_scores[start], ca.inf

    def _uniform(self) -> Expr:
        """From -1 to 1, by a congruential generator that doubles hold exactly."""
        value = 1664525 * self._random.value + 1013904223
        self._random.value = value = value - 2**32 * ca.floor(value / 2**32)
        return value / 2**31 - 1

    def _guess(self) -> None:
        """Braking, plus three slow waves in each input. A slew that coasts gets short end intervals."""
        program, knots, slew = self._program, self._shooting.motion.knots, self._slew
        waves = program.table(knots.inputs.size, 3)
        duration, strength, braking = (program.variable(size) for size in (1, 1, waves.count))
        strength.value = (1.1 + self._uniform()) ** 2 / 5  # strong ones tend to go the long way
        duration.value = slew.size.duration.value * (1 + _SPREAD * self._uniform())
        spin = slew.vehicle.rate_from(slew.start.value, slew.goal.attitude.value)
        braking.value = least_squares(slew.vehicle.accelerations.value, -spin / duration.value)
        with program.loop(waves.count) as i:
            waves[i] = strength.value * ca.vertcat(*(self._uniform() for _ in range(3)))
        with knots.each() as k:
            x, mean = 1 - (2 * k.value + 1) / INTERVALS, duration.value / INTERVALS
            shapes = ca.vertcat(x, 2 * x**2 - 1, 4 * x**3 - 3 * x)
            inputs = ca.vertcat(*(ca.dot(waves[i], shapes) for i in range(waves.count)))
            knots.inputs[k] = (
                self._shooting.settings.amplitude.value * inputs * (slew.vehicle.torques > 0)
            )
            knots.inputs[k] += braking.value * (1 + x)
            at_an_end = ca.logic_or(k.value == 0, k.value == INTERVALS - 1)
            knots.spans[k] = ca.if_else(
                at_an_end, clip(slew.authority.ramp_time.value, mean / 50, mean), mean
            )

    def _remainder(self, flown: Knots, position: Variable) -> None:
        knots, end = self._shooting.motion.knots, self._program.variable()
        flown.time_at(flown.count, end)
        with knots.each() as k:
            knots.spans[k] = (end.value - position.value) / INTERVALS
        end.value = 1
        knots.average(flown, position, end)

    def _exchange(self, store: bool) -> None:
        """Between the chosen start's place in the pool and the motion."""
        knots, place = self._shooting.motion.knots, self._program.variable()
        with knots.each() as k:
            place.value = self._chosen.value * INTERVALS + k.value
            self._program.flush()
            if store:
                self._pool[place] = ca.vertcat(knots.inputs[k], knots.spans[k])
            else:
                knots.inputs[k], knots.spans[k] = self._pool[place][:-1], self._pool[place][-1]

    def _take_the_best(self) -> None:
        self.score.value = ca.inf
        with self._program.loop(self._count) as start:
            better = self._scores[start] < self.score.value
            self._chosen.value = ca.if_else(better, start.value, self._chosen.value)
            self.score.value = ca.fmin(self._scores[start], self.score.value)
        self._scores[self._chosen] = ca.inf
        self._exchange(store=False)

    def _iterate(self, iterations: Variable) -> None:
        program, shooting = self._program, self._shooting
        penalty = shooting.settings.penalty
        shooting.settings.damping.value = _DAMPING
        program.call(shooting.begin)
        with program.loop(max(_ITERATIONS), iterations):
            program.call(shooting.improve)
            slight = (shooting.improved.value < _CONVERGED) * (shooting.improved.value > 0)
            program.leave_if(slight * (penalty.value >= _MOST_PENALTY))
            penalty.value = ca.fmin(_GROWTH * penalty.value, _MOST_PENALTY)
        self.score.value = shooting.time_to_arrive()
        self._new_scores[self._chosen] = self.score.value
        self._exchange(store=True)
