"""The fastest slew moved onto whole samples, with its modes at rest, so that flying it arrives.

For a given number of samples, it seeks the least change of the rigid optimum that arrives. It takes
more samples until one does, and then bisects. The modes' model leaves out small terms, so what the
whole plant does differently is flown, and allowed for.
"""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.search import INTERVALS, Search
from ctrldesign.guidance.on_board.slew_model import Slew, SlewModel
from ctrldesign.guidance.planner import CORRECTION_SLACK
from ctrldesign.solvers.shooting import Shooting
from ctrldesign.spec import limits
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.program.builder import Program, Variable

_TRIALS = 20  # numbers of samples that are tried
_ITERATIONS = 30  # for each of them
_FLIGHTS = 4  # through the whole plant
_SLOW = 0.8  # an iteration that leaves more than this share of the miss has stalled
_STALLS = 4  # it gives up after so many in a row
_FIRST_LENGTHENING = 0.01  # as a share of the duration
_RESOLUTION = 0.005  # of the duration, as a share
_PENALTIES = (1e4, 1e8)  # the least and the most, on the miss at the end
_GAP = 1e-9  # the duality gap at which a QP is solved
_ARRIVED = 1e-3  # of the tolerance
_EXCESS = 0.01  # of a limit, of which the plan leaves more than this spare
_TURN_IN_A_STEP = 0.12  # rad
_EVEN = 0.7  # how far the knots of a flexible slew move towards equal spacing
_MODAL_SLACK = 1.02  # the share that quieting the modes may add to the torque


class SampledSlew:
    """`run` leaves the motion in the shooting method, and sets `arrives` and `samples`."""

    def __init__(
        self, program: Program, slew: Slew, model: SlewModel, shooting: Shooting, search: Search
    ) -> None:
        self._program, self._slew, self._model = program, slew, model
        self._shooting, self._search = shooting, search
        self.samples, self.arrives = program.variable(), program.variable()
        self.reserved = program.variable()  # knots that it leaves for the motion before it
        with program.procedure("arrive") as self._arrive:
            self._remove_the_miss()

    def run(self, share: Variable) -> None:
        program, settings, vehicle = self._program, self._shooting.settings, self._slew.vehicle
        low, high, growth = (program.variable() for _ in range(3))
        slack = _MODAL_SLACK if vehicle.shape.modes else CORRECTION_SLACK
        settings.share.value, settings.free_time.value = ca.fmin(1, slack * share.value), 0
        settings.longest_step.value = _TURN_IN_A_STEP / self._slew.size.fastest_rate.value
        settings.last_gap.value, self._shooting.offset.value = _GAP, 0
        fastest = self._search.duration.value / vehicle.numbers.sample_time.value
        self.samples.value = ca.fmax(2, ca.floor(fastest + 0.25))
        low.value, high.value, growth.value = self.samples.value - 1, ca.inf, _FIRST_LENGTHENING
        with program.loop(_TRIALS):
            self.arrives.value = 0
            program.leave_if(1 - (self.samples.value <= limits.PLAN_SAMPLES))
            self._on_the_samples()
            program.call(self._arrive)
            arrives, count = self.arrives.value, self.samples.value
            high.value = above = ca.if_else(arrives, count, high.value)
            low.value = below = ca.if_else(arrives, low.value, count)
            close = above - below <= ca.fmax(1, _RESOLUTION * below)
            longer = below + ca.ceil(below * growth.value)
            between = ca.if_else(close, above, ca.floor((below + above) / 2))
            self.samples.value, growth.value = (
                ca.if_else(above < ca.inf, between, longer),
                2 * growth.value,
            )
            program.leave_if(
                arrives * close + (1 - arrives) * (growth.value > 20) * (above == ca.inf)
            )
        if vehicle.shape.modes:
            with program.when(self.arrives.value):
                settings.share.value = ca.fmin(1, CORRECTION_SLACK * share.value)
                with program.loop(_FLIGHTS):
                    self._fly_the_whole_plant()
                    program.call(self._arrive)

    def _on_the_samples(self) -> None:
        """The rigid optimum, slowed to `samples`, on knots that fall on samples."""
        program, knots, best = self._program, self._shooting.motion.knots, self._search.best
        position, time, last, pace = (program.variable() for _ in range(4))
        sample_time, duration = self._slew.vehicle.numbers.sample_time, self._search.duration
        even = _EVEN if self._slew.vehicle.shape.oscillators else 0
        most = knots.most - self.reserved.value
        knots.count.value, last.value = ca.fmin(self.samples.value, most), 0
        with knots.each() as k:
            position.value = (k.value + 1) * INTERVALS / knots.count.value
            best.time_at(position, time)
            passed = even * position.value / INTERVALS + (1 - even) * time.value / duration.value
            latest = self.samples.value - (knots.count.value - 1 - k.value)
            end = clip(ca.floor(passed * self.samples.value + 0.5), last.value + 1, latest)
            knots.spans[k], last.value = (end - last.value) * sample_time.value, end
        pace.value, time.value = duration.value / (self.samples.value * sample_time.value), 0
        knots.average(best, time, pace)
        with knots.each() as k:
            knots.inputs[k] *= ca.fmin(pace.value, 1) ** 2

    def _worst_miss(self) -> Expr:
        """As a share of its tolerance."""
        motion = self._shooting.motion
        worst = ca.mmax(ca.fabs(motion.miss.value) / self._model.tolerance())
        return ca.if_else(motion.squares.value < ca.inf, worst, ca.inf)

    def _remove_the_miss(self) -> None:
        program, shooting, settings = self._program, self._shooting, self._shooting.settings
        before, stalls = program.variable(), program.variable()
        settings.penalty.value, settings.damping.value, stalls.value = _PENALTIES[0], 1, 0
        program.call(shooting.begin)
        with program.loop(_ITERATIONS):
            before.value = shooting.motion.squares.value
            within = shooting.motion.excess.value < _EXCESS
            program.leave_if(within * (self._worst_miss() < _ARRIVED) + (stalls.value >= _STALLS))
            program.call(shooting.improve)
            # Where the miss is hard to move, only short steps along a curve remove it.
            whole = shooting.fraction.value == 1
            factor = ca.if_else(whole, 10, ca.if_else(shooting.improved.value, 1, 0.1))
            settings.penalty.value = clip(factor * settings.penalty.value, *_PENALTIES)
            stalls.value = (stalls.value + 1) * (
                shooting.motion.squares.value > _SLOW * before.value
            )
        self.arrives.value = (self._worst_miss() < 1) * (shooting.motion.excess.value < _EXCESS)

    def _fly_the_whole_plant(self) -> None:
        """Sets the shooting method's `offset` to what its model gets wrong at the end."""
        program, vehicle, motion = self._program, self._slew.vehicle, self._shooting.motion
        state, samples = program.variable(vehicle.flying.size), program.variable()
        state.value = self._slew.whole.value
        with motion.knots.each() as k:
            samples.value = ca.floor(
                motion.knots.spans[k] / vehicle.numbers.sample_time.value + 0.5
            )
            with program.loop(limits.PLAN_SAMPLES, samples):
                vehicle.flying.value, vehicle.command.value = state.value, motion.knots.inputs[k]
                program.call(vehicle.fly_a_sample)
                state.value = vehicle.flying.value
                program.pause()
        modelled = motion.states[motion.knots.count]
        flown = ca.vertcat(self._slew.encoded(state.value), modelled[-1])
        # No flight shows a sensitivity.
        seen = [1] * vehicle.rigid_size + [
            i < 2 for size in self._slew.modal_sizes for i in range(size)
        ]
        flown = ca.if_else(ca.DM([*seen, 1]), flown, modelled)
        self._shooting.offset.value = self._model.miss(flown) - self._model.miss(modelled)
