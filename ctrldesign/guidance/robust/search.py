"""The search for the shortest slew that is quiet over the range."""

from __future__ import annotations

import math
from typing import NamedTuple

from ctrldesign.guidance.robust.problem import ShapingProblem, Verdict
from ctrldesign.guidance.robust.spline import Spline
from ctrldesign.spec import limits

AIM = 0.8  # of the tolerance, since the worst vehicle that is checked is not the worst of all
_PROMISING = 0.6  # likewise for a step's own forecast, which knows fewer vehicles
_GROWTHS = (1.1, 1.15, 1.25, 1.4, 1.5)
_BISECTIONS = 6  # of the duration
_RESOLUTION = 0.03  # of the duration, as a share
_RETRIES = (1.0, 1.03, 1.06, 1.12, 1.25)  # each on the duration before
_STEPS = 8
_DAMPING = 0.03  # of the first Levenberg-Marquardt step
_STIFFENING = 5  # the factor by which the damping changes


class _Probe(NamedTuple):
    spline: Spline
    expected: float  # the peak, in tolerances


def shortest(problem: ShapingProblem) -> Verdict:
    """The first slew that passes its check, from the shortest that promises to. Else the quietest."""
    spline, verdicts = _shortest_promising(problem), []
    for growth in _RETRIES:
        if growth > 1:
            spline = problem.first_guess(spline.commands, _samples(growth * len(spline.commands)))
        verdicts.append(_converged(problem, spline))
        if verdicts[-1].excess <= AIM:
            break
        spline = verdicts[-1].trial.spline
    return min(verdicts, key=lambda each: each.excess)


def _shortest_promising(problem: ShapingProblem) -> Spline:
    """It lengthens the slew until a step promises a quiet one, and then bisects."""
    loop, planned = problem.loop, problem.slew.planned
    period = 2 * math.pi / planned[0].pole.imag / loop.sample_time if planned else 0.0
    short = len(problem.fastest) / math.sqrt(loop.torque_share)
    # Keeping a band of frequencies quiet takes two or three of its periods, however small the turn.
    count = _samples(math.hypot(1.08 * short, 2.5 * period))
    best = _probed(problem, problem.first_guess(problem.fastest, count))
    for growth in _GROWTHS:
        if best.expected <= _PROMISING:
            break
        short, count = count, _samples(growth * count)
        longer = _probed(problem, problem.first_guess(problem.fastest, count))
        best = min(best, longer, key=lambda each: each.expected)
    for _ in range(_BISECTIONS):
        long = len(best.spline.commands)
        if best.expected > _PROMISING or long - short <= max(_RESOLUTION * long, 2):
            break
        count = _samples(max((short + long) / 2, 0.85 * long))
        probe = _probed(problem, problem.first_guess(best.spline.commands, count))
        best, short = (probe, short) if probe.expected <= _PROMISING else (best, count)
    return best.spline


def _probed(problem: ShapingProblem, spline: Spline) -> _Probe:
    return _Probe(*problem.improved(problem.tried(spline), _DAMPING))


def _converged(problem: ShapingProblem, spline: Spline) -> Verdict:
    """Once a step promises enough, the next is kept short, so that the linearisation holds."""
    damping, hopeless = _DAMPING, 0
    for _ in range(_STEPS):
        trial = problem.tried(spline)
        if trial.outcome.peaks().max() <= AIM:
            verdict, trial = problem.checked(trial, AIM)
            if verdict.excess <= AIM:
                return verdict
            damping = _DAMPING
        damping *= _STIFFENING
        spline, expected = problem.improved(trial, damping)
        hopeless = hopeless + 1 if expected > AIM else 0
        if hopeless > 2:
            break
        if hopeless == 1:
            damping /= _STIFFENING
    return problem.checked(problem.tried(spline), math.inf)[0]


def _samples(count: float) -> int:
    return min(math.ceil(count), limits.SHAPED_SAMPLES)
