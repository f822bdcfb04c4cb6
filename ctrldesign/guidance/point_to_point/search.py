"""The search for a continuous plant's fastest move: first in its linearisation's scales, then widely."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation, as_key
from ctrldesign.guidance.planner import require_accurate
from ctrldesign.guidance.point_to_point.problem import TOLERANCE, Move, derivatives_within
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.minimum_time import SHORTEST, Solver, rivals, why_none
from ctrldesign.solvers.switching_times import SwitchingTimes
from ctrldesign.solvers.transfer import MOST_INTERVALS, Trajectory
from ctrldesign.spec import limits
from ctrldesign.synthesis.controllability import crossing_time, growth_rate, state_scale

_STARTS = 6  # of the first search
_WIDE_STARTS = 18  # of the wider search, on a nonlinear plant
_ARC_STARTS = 120  # of the search among bang-bang inputs
_LEAST_ARCS = 6  # of such an input
_MOST_ARCS = 24
_MOST_INTERVALS = 2400
_WIDE_INTERVALS = 40
_APART = 100  # two estimates of the time that differ by more cannot both be trusted
_STRETCH = 10
_BETTER = 0.999
_REMEMBERED = 8


class Fastest(NamedTuple):
    move: Move
    solver: Solver
    motion: Trajectory


_recent: dict[object, Fastest | DesignError] = {}


def fastest_move(plant: Plant, situation: Situation) -> Fastest:
    """The answer is kept, since every controller and the verdict ask for the same one."""
    numbers = (
        list(plant.named_parameters.values()),
        situation.state,
        situation.target,
        situation.health,
    )
    key = (
        plant.settings.model_dump_json(),
        as_key(*map(np.asarray, numbers), flat(ca.vertcat(*plant.resting_at(situation.target)))),
    )
    if key not in _recent:
        try:
            _recent[key] = _searched(plant, situation)
        except DesignError as error:
            _recent[key] = error
        if len(_recent) > _REMEMBERED:
            del _recent[next(iter(_recent))]
    if isinstance(found := _recent[key], DesignError):
        raise found
    return found


def _searched(plant: Plant, situation: Situation) -> Fastest:
    goal = flat(plant.resting_at(ca.DM(situation.target))[0])
    error, rows = situation.state - goal, plant.targets.must_arrive()
    span = crossing_time(plant, error, 1e-6, 1e6, None if len(rows) == len(goal) else rows)
    first = Move(plant, situation, span, np.maximum(state_scale(plant, span), abs(error)))
    wide, failures, found = _rescaled(first), Counter[str](), []
    if first.transfer.fastest_rate * span > limits.PLANNED_RADIANS:
        raise DesignError(
            "the plant's fastest pole is too fast beside the move for the planner's steps. "
            "Leave that pole out of the plant."
        )
    if wide.span < 4 * span:
        solver = Solver(first.transfer, _MOST_INTERVALS)
        found += [Fastest(first, solver, each) for each in solver.search(_STARTS)[:1]]
        failures += solver.failures
    # A linear plant has one optimum, and any other may have many.
    if not (found and plant.stepping.linear_enough and found[0].motion.doubt < 1 - _BETTER):
        solver = Solver(wide.transfer, _MOST_INTERVALS, midway=True)
        to_beat = (
            _BETTER * found[0].motion.duration
            if found and found[0].motion.doubt < 1 - _BETTER
            else math.inf
        )
        better = [each for each in _widely(wide, solver, span, to_beat) if each.duration < to_beat]
        found = [Fastest(wide, solver, each) for each in better[:1]] or found
        failures += solver.failures
    if not found and 2 * failures["Maximum_Iterations_Exceeded"] > failures.total():
        solver = Solver(first.transfer, _MOST_INTERVALS, patience=4)
        found = [Fastest(first, solver, each) for each in solver.search(1)[:1]]
    if not found:
        raise DesignError(
            "no input within the limits was found that brings the plant to the target. "
            f"{why_none(failures)} An unstable plant may start too far out. The search also fails "
            "on a formula that is not smooth on the way."
        )
    move, _, motion = found[0]
    left = abs(move.ending.T @ move.ending @ motion.states[-1]) > 10 * TOLERANCE
    if left.any():
        names = ", ".join(name for name, out in zip(plant.states, left, strict=True) if out)
        raise DesignError(
            f"no input can steer {names} to the target: the plant is not controllable."
        )
    if motion.duration < 1.01 * SHORTEST * move.span:
        raise DesignError(
            f"the move takes less than {motion.duration:.3g}, which is the shortest that was searched."
        )
    if not move.transfer.beyond.any():
        require_accurate(motion)
    return found[0]


def _rescaled(first: Move) -> Move:
    """With the time that the state limits and the nonlinear terms need, and scales to match."""
    move = _stretched(first)
    # Where the start needs only a detour, the linearisation gives no time at all. States that can
    # hardly move in no time then suggest an endless one, and the truth lies between the two.
    while move.span > _APART * first.span and not first.plant.stepping.linear_enough:
        longer = _STRETCH * first.span
        scale = np.maximum(
            state_scale(first.plant, longer), abs(first.situation.state - first.goal)
        )
        first = Move(first.plant, first.situation, longer, scale)
        move = _stretched(first)
    return move


def _stretched(first: Move) -> Move:
    plant, error = first.plant, abs(first.situation.state - first.goal)
    slack = np.abs(np.array(plant.state_limits) - first.goal).max(axis=0)
    reach = state_scale(plant, min(first.span, 2 / growth_rate(plant)))
    scale = np.maximum(np.minimum(reach, slack), error)
    scale = np.where(
        reach > 1e-9 * reach.max(), scale, np.minimum(np.maximum(error, error.max()), slack)
    )
    rates = abs(derivatives_within(plant, first.goal, 2 * np.maximum(scale, first.scale))).max(
        axis=0
    )
    wanted = first.ending.any(axis=0) & (rates > 0)
    span = max(first.span, float((error[wanted] / rates[wanted]).max(initial=0)))
    if span > 2 * first.span:
        scale = np.maximum(scale, np.minimum(rates * span, np.minimum(slack, error.max())))
    return Move(plant, first.situation, span, scale)


def _widely(move: Move, solver: Solver, shortest: float, to_beat: float) -> list[Trajectory]:
    """From square waves of any length, which pump a swing and shunt a car, and from straight lines."""
    transfer, random, found = move.transfer, np.random.default_rng(0), list[Trajectory]()
    lower, upper = transfer.input_limits
    for attempt in range(_STARTS * 2 if move.plant.stepping.linear_enough else _WIDE_STARTS):
        best = min([to_beat, *(each.duration for each in found)])
        longest = min(1.5 * best, 16 * move.span)
        duration = math.exp(
            random.uniform(math.log(min(move.span, longest / 2)), math.log(longest))
        )
        if move.plant.stepping.linear_enough:
            duration = 1.2 * move.span * 2 ** (attempt // 2 % 5)
        shares = _mesh(transfer.intervals(duration, _WIDE_INTERVALS), shortest / move.span / 32)
        halves = random.uniform(0.5, 3 + duration * transfer.fastest_rate / 2, len(lower))
        phases = random.uniform(0, 2, len(lower))
        waves = np.sin(np.pi * (np.outer((shares[1:] + shares[:-1]) / 2, halves) + phases))
        guess = transfer.flown(duration * shares, 0.9 * np.where(waves > 0, upper, lower))
        if attempt % 3 == 0 or not abs(guess.states).max() < 30:
            ending = transfer.start - move.ending.T @ move.ending @ transfer.start
            guess = Trajectory(
                guess.times,
                transfer.start + np.outer(shares, ending - transfer.start),
                0.1 * guess.inputs,
            )
        if motion := solver.solve(guess, near=False):
            found.append(motion)
            hits = sum(
                each.duration < 1.002 * min(each.duration for each in found) for each in found
            )
            if move.plant.stepping.linear_enough or hits >= 3:
                break
    if not move.plant.stepping.linear_enough:
        found += _by_arcs(move, min([to_beat, *(each.duration for each in found)]))
    return solver.best_of(each for each in rivals(found) if each.duration < 1.02 * to_beat)


def _by_arcs(move: Move, best: float) -> list[Trajectory]:
    """From seeded sequences of full inputs. It stops once many in a row have found nothing better."""
    transfer, random, found = move.transfer, np.random.default_rng(0), list[Trajectory]()
    arcs, (lower, upper), idle = SwitchingTimes(transfer), transfer.input_limits, 0
    for _ in range(_ARC_STARTS):
        duration = (
            random.uniform(0.8, 1.3) * best
            if best < math.inf
            else move.span * 2 ** random.uniform(0, 3)
        )
        count = min(_LEAST_ARCS + 2 * int(duration * transfer.fastest_rate / 4), _MOST_ARCS)
        inputs = 0.95 * np.where(random.random((count, len(lower))) < 0.5, lower, upper)
        idle += 1
        if motion := arcs.solve(inputs, duration, transfer.intervals(duration, _WIDE_INTERVALS)):
            found.append(motion)
            if motion.duration <= _BETTER * best:
                idle = 0
            best = min(best, motion.duration)
        if idle > 8 * len(lower) ** 2 + (16 if best == math.inf else 0):
            break
    return found


def _mesh(count: int, finest: float) -> Array:
    """Even shares of the time, halved towards each end down to `finest`: a long cruise needs that."""
    count = min(
        2 ** math.ceil(math.log2(count / _WIDE_INTERVALS)) * _WIDE_INTERVALS, MOST_INTERVALS
    )
    ends = 0.5 ** np.arange(1, math.log2(1 / count / finest)) / count
    return np.unique(np.concatenate([np.linspace(0, 1, count + 1), ends, 1 - ends]))
