"""Where a solve starts: from a guess, from the last solution a sample on, or from the limits."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.solvers.sqp.iterate import Iterate, Point
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Table, Variable

_FAR_LESS = 0.1
_WAVE = 3  # nodes to a radian


def guess(iterate: Iterate, duals: Sequence[Table]) -> None:
    with iterate.each() as k:
        state, iterate.inputs[k], iterate.states[k] = (
            ca.substitute(ca.SX(each), iterate.node.state, iterate.start.value)
            for each in iterate.problem.first_guess(iterate.node)
        )
        iterate.first.value = ca.if_else(iterate.place.value, iterate.first.value, state)
        for table in duals:
            table[k] = 0


def nudge(iterate: Iterate, share: float) -> None:
    """Adds a fixed wave to each input, no two in phase, to leave the saddle of a symmetric problem."""
    scale = iterate.problem.scales.input
    with iterate.each() as k:
        wave = ca.sin(iterate.place.value / _WAVE + np.arange(1, len(scale) + 1))
        limits = iterate.problem.describe(iterate.node).input_limits
        iterate.inputs[k] = clip(iterate.inputs[k] + share * scale * wave, *limits)


def shift(iterate: Iterate, duals: Sequence[Table]) -> None:
    """By a sample. Where that is part of an interval, each node moves so far towards the next."""
    program, problem, states = iterate.program, iterate.problem, iterate.states
    iterate.first.value = states[0]
    if problem.shift_share:
        iterate.first.value = ca.if_else(problem.shift_share() < 1, iterate.start.value, states[0])
    with iterate.each() as k:
        with program.when(ca.logic_not(iterate.is_last)):
            if problem.shift_share:
                share = problem.shift_share()
                states[k] = problem.coordinates.interpolated(states[k], states[k + 1], share)
                for table in [iterate.inputs, *duals]:
                    table[k] += share * (table[k + 1] - table[k])
            else:
                for table in [states, iterate.inputs, *duals]:
                    table[k] = table[k + 1]
        if problem.branches > 1:
            with program.when(iterate.place.value == 0):
                iterate.inputs[k] = iterate.inputs[0]


def extend(iterate: Iterate) -> None:
    """After a shift, the last node is where the last input leads."""
    with iterate.each() as k, iterate.program.when(iterate.is_last):
        (after,) = iterate.at(iterate.point(k), [iterate.terms().interval.after])
        iterate.states[k] = ca.if_else(all_finite(after), after, iterate.states[k])


def from_the_limits(iterate: Iterate, infeasible: Variable, duals: Sequence[Table]) -> None:
    """A violation may be only a local minimum, so it tries inputs that are held on their limits.

    It starts again from those if they break far less, and otherwise leaves the loop.
    """
    program, m = iterate.program, iterate.inputs.size
    least, best, broken = (program.variable() for _ in range(3))
    state = program.variable(iterate.states.size)
    least.value, best.value = _FAR_LESS * infeasible.value, -1

    def flown(trial: Expr) -> tuple[Expr, Expr, Expr]:
        """Trials 0 and 1 have every input on a limit. The others move one from where it is."""
        which = ca.floor(trial / 2) - 1
        on_upper = trial - 2 * ca.floor(trial / 2)
        interval, _, _, rows = iterate.terms()
        limit = ca.if_else(on_upper, *map(ca.SX, interval.input_limits[::-1]))
        chosen = ca.logic_or(which < 0, which == ca.SX(np.arange(m)))
        moved = ca.logic_and(chosen, ca.fabs(limit) < ca.inf)
        command = ca.if_else(moved, limit, iterate.inputs[0])
        before = ca.if_else(iterate.place.value, state.value, iterate.start.value)
        (after,) = iterate.at(Point(before, command, before), [interval.after])
        (beyond,) = iterate.at(Point(before, command, after), [iterate.infeasibility(0, rows)])
        state.value = after
        return command, after, beyond

    with program.loop(2 + 2 * m if m > 1 else 2) as trial:
        broken.value = 0
        with iterate.each():
            broken.value += flown(trial.value)[2]
        best.value = ca.if_else(broken.value < least.value, trial.value, best.value)
        least.value = ca.fmin(broken.value, least.value)
    program.leave_if(best.value < 0)
    with iterate.each() as k:
        command, iterate.states[k], _ = flown(best.value)
        iterate.inputs[k] = command
        for table in duals:
            table[k] = 0
