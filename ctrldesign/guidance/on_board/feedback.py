"""The law's cost-to-go, or its gain, at each knot of a plan: a Riccati sweep over the samples."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.numbers import Numbers
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RIGID
from ctrldesign.solvers.shooting import Flown, Shooting
from ctrldesign.symbolic.algebra import riccati_step, solve_definite, symmetric
from ctrldesign.symbolic.program.builder import Program, Variable

HOLD = 8  # settling times for which a plan's end is costed; two wheels must arrive right first time
_ENOUGH = 1.5  # times the samples in which the cost-to-go is said to converge
_MOST_AT_REST = 2**14  # samples of the Riccati recursion at the goal
_MOST_IN_A_KNOT = 2**9  # the same between two knots


class Schedule:
    """It is kept in the planner's coordinates. Those that they leave out get no weight."""

    def __init__(self, program: Program, vehicle: Vehicle, knots: int) -> None:
        self._program, self._vehicle = program, vehicle
        n, m, needs = vehicle.coordinates.size, vehicle.shape.actuators, vehicle.shape.needs
        square = symmetric(ca.SX.sym("cost", n, n))
        like = {"cost": square, "gain": ca.SX.sym("gain", m, n), "": 0}[needs]
        self.at_knots = program.table(knots + 1, like)
        self.at_rest, self.meanwhile = program.variable(like), program.variable(like)
        self._cost, self._entry = program.variable(square), program.variable(like)
        self._samples = program.variable()

    def linearise_with(self, rigid: Shooting) -> None:
        self._rigid = rigid
        if self._vehicle.shape.needs:
            with self._program.procedure("riccati_sweep") as self._sweep:
                self._go_back()

    def most_samples(self, numbers: Numbers) -> float:
        """Of the sweeps for one plan that lasts up to a hundred times as long as the loop settles."""
        at_rest = _ENOUGH * float(numbers.riccati_samples[0])
        on_the_way = min(100 * at_rest, self.at_knots.count * _MOST_IN_A_KNOT)
        return min(at_rest, _MOST_AT_REST) + min((HOLD - 1) * at_rest, _MOST_AT_REST) + on_the_way

    def in_a_row(self, entry: Expr) -> Expr:
        """As the law reads it."""
        shape = self._vehicle.shape
        if not shape.needs:
            return ca.SX(0, 1)
        missing = RIGID + shape.wheels - entry.size2()
        if shape.needs == "gain":
            return ca.vec(ca.horzcat(entry, ca.SX.zeros(shape.actuators, missing)))
        return ca.vcat(ca.triu(ca.densify(ca.diagcat(entry, ca.SX(missing, missing)))).nonzeros())

    def rest(self, state: Expr, result: Variable) -> None:
        if self._vehicle.shape.needs:
            self._rigid.state.value, self._rigid.inputs.value, self._cost.value = (
                ca.vertcat(state, 0),
                0,
                0,
            )
            self._samples.value = ca.ceil(_ENOUGH * self._vehicle.numbers.riccati_samples.value)
            self._program.call(self._sweep)
            result.value = self._entry.value

    def along(self, motion: Flown, end: Variable) -> None:
        """After `rest`, at the state `end`."""
        vehicle, rigid, knots = self._vehicle, self._rigid, motion.knots
        if not vehicle.shape.needs:
            return
        rigid.state.value = ca.vertcat(end.value, 0)
        self._samples.value = ca.ceil((HOLD - 1) * _ENOUGH * vehicle.numbers.riccati_samples.value)
        self._program.call(self._sweep)
        self.at_knots[knots.count] = self._entry.value
        with knots.each(backwards=True) as k:
            middle = (motion.states[k] + motion.states[k + 1])[: vehicle.rigid_size] / 2
            rigid.state.value = ca.vertcat(
                middle[ATTITUDE] / ca.norm_2(middle[ATTITUDE]), middle[4:], 0
            )
            rigid.inputs.value = knots.inputs[k]
            samples = ca.floor(knots.spans[k] / vehicle.numbers.sample_time.value + 0.5)
            self._samples.value = ca.fmin(samples, _MOST_IN_A_KNOT)
            self._program.call(self._sweep)
            self.at_knots[k] = self._entry.value

    def _go_back(self) -> None:
        """By `samples`, with the model that is linearised at the rigid method's state and inputs."""
        program, numbers, rigid = self._program, self._vehicle.numbers, self._rigid
        rigid.span.value = rigid.settings.longest_step.value = numbers.sample_time.value
        program.call(rigid.linearise)
        with program.loop(_MOST_AT_REST, self._samples):
            a, b = (
                rigid.a.value[:-1, :-1],
                rigid.b.value[:-1, :-1] @ ca.diag(1 / numbers.max_torque.value),
            )
            q, r = (
                ca.diag(numbers.state_weights.value[: a.size1()]),
                ca.diag(numbers.input_weights.value),
            )
            if self._vehicle.shape.boresight:
                q[:3, :3] = self._vehicle.across(q[:3, :3])
            cost, gain = riccati_step(a, b, q, r, self._cost.value, solve_definite)
            self._cost.value = cost
            self._entry.value = cost if self._vehicle.shape.needs == "cost" else gain
            program.pause()
