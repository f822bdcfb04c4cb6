"""A plant over one sample as a law or an estimator predicts it, and points at which to try that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.integrators import exponential_step, exponential_weights, runge_kutta

ACCURATE = 5e-4  # of what the inputs can change in a few samples
MOST_STEPS = 32
_FEW = 3
_PATHS = 12
_SAMPLES = 40  # of each path
_HELD = 10  # samples for which a random command lasts
_SHARE = 0.9  # of the probes, since some lie where no controller would go
# (steps, whether they are exponential), the cheapest first
_TRIED = [(2, 0), (3, 0), (4, 0), (2, 1), (6, 0), (8, 0), (4, 1), (12, 0), (8, 1), (20, 0)]
_ENOUGH = 6  # steps, where a formula has a singular point that no number of them resolves
_STABLE = 1.5  # the fastest pole times the step
_FINE = [(64, 1), (256, 0)]


class Probes(NamedTuple):
    """States and commands, one pair a row, on seeded paths from a typical start and from rest."""

    states: Array
    commands: Array
    reach: Array  # how far the inputs move each state in a few samples
    span: Array  # how far each state goes on those paths


def model(plant: Plant, sample_time: float, steps: Array) -> ca.Function:
    """(x, u, parameters) -> x a sample later. No steps at all means the plant's own exact sample."""
    count, exponential = int(np.clip(steps[0], 0, MOST_STEPS)), bool(steps[1])
    x, u, p = _symbols(plant)
    if plant.stepping.by_differences:
        count = plant.stepping.periods_in(sample_time)
    after = x if count else plant.sampled(x, u, sample_time)
    step = _step(plant, sample_time / max(count, 1), exponential)
    for _ in range(count):
        after = step(after, u, p)
    return ca.Function("predicted", [x, u, p], [after])


def steps_for(plant: Plant, sample_time: float, parameters: Sequence[Array] = ()) -> Array:
    """The cheapest steps that are accurate, also with these other parameters, or else the best."""
    if plant.stepping.by_differences or (plant.stepping.linear_enough and not parameters):
        return np.zeros(2)
    found, errors = probes(plant, sample_time), []
    sets = [plant.parameters, *parameters[:8]]
    truths = [_finely(plant, sample_time, found.states, found.commands, each) for each in sets]
    # An optimiser seeks out the places where a step is unstable, however rare they are.
    rates = _fastest_rates(plant, found)
    needed = min(float(np.quantile(rates, 0.99)) * sample_time / _STABLE, _ENOUGH)
    tried, fair = [each for each in _TRIED if each[1] or each[0] >= needed], []
    for steps in tried:
        misses = [
            _misses(
                _stepped(plant, sample_time, steps, found.states, found.commands, each),
                truth,
                found,
            )
            for each, truth in zip(sets, truths, strict=True)
        ]
        errors.append(max(np.quantile(each, _SHARE, method="lower") for each in misses))
        if errors[-1] < ACCURATE and max(map(np.max, misses)) < 100 * ACCURATE:
            return np.array(steps, dtype=float)
        if errors[-1] < ACCURATE and steps[0] >= _ENOUGH:
            fair.append(steps)
    if fair:
        return np.array(fair[0], dtype=float)
    return np.array(tried[-1 - int(np.argmin(errors[::-1]))], dtype=float)


def error(plant: Plant, sample_time: float, steps: Array, states: Array, commands: Array) -> float:
    """The most by which a prediction from these rows errs, in the measure of ACCURATE."""
    if not steps[0]:
        return 0.0
    own = _stepped(
        plant, sample_time, (int(steps[0]), int(steps[1])), states, commands, plant.parameters
    )
    truth = _finely(plant, sample_time, states, commands, plant.parameters)
    return float(_misses(own, truth, probes(plant, sample_time)).max())


@lru_cache(maxsize=8)
def probes(plant: Plant, sample_time: float) -> Probes:
    random, n = np.random.default_rng(0), len(plant.states)
    ends = np.clip(
        [
            plant.equilibria.typical_goal + plant.equilibria.typical_error,
            plant.equilibria.typical_goal,
        ],
        *plant.state_limits,
    )
    lower, upper = (
        np.where(
            np.isfinite(limit),
            limit,
            np.clip(plant.rest_input, *plant.input_limits) + side * plant.input_scale,
        )
        for limit, side in zip(plant.input_limits, (-1, 1), strict=True)
    )

    def drawn(count: int) -> Array:
        return lower + (upper - lower) * random.uniform(-0.3, 1.3, (count, len(lower))).clip(0, 1)

    def advanced(states: Array, commands: Array, samples: int = 1) -> Array:
        for _ in range(samples):
            after = _stepped(plant, sample_time, (16, 1), states, commands, plant.parameters)
            states = np.where(np.isfinite(after).all(axis=1, keepdims=True), after, states)
        return states

    states = np.tile(ends, (_PATHS // 2, 1))
    width = np.ptp(ends, axis=0) / 2 + np.median(
        abs(advanced(states, drawn(_PATHS), 2 * _FEW) - states), axis=0
    )
    box = np.clip([ends.min(axis=0) - width, ends.max(axis=0) + width], *plant.state_limits)
    box = np.where(np.isfinite(plant.state_limits).all(axis=0), plant.state_limits, box)
    rows = []
    for k in range(_SAMPLES):
        if k % _HELD == 0:
            commands = drawn(_PATHS)
        rows.append(np.hstack([states, commands]))
        states = np.clip(advanced(states, commands), *box)
    # An optimum often lies on the limits, where no random path goes.
    anywhere = box[0] + np.ptp(box, axis=0) * random.uniform(-0.2, 1.2, (4 * _PATHS, n)).clip(0, 1)
    commands = drawn(len(anywhere))
    rows = rows[::3]
    for _ in range(_FEW):
        anywhere = np.clip(advanced(anywhere, commands), *box)
        rows.append(np.hstack([anywhere, commands]))
    states, commands = np.hsplit(np.vstack(rows), [n])
    apart = advanced(states, commands, _FEW) - advanced(states, drawn(len(states)), _FEW)
    span = np.maximum(np.ptp(states, axis=0), 1e-3 * abs(states).max(axis=0))
    span = np.where(span > 0, span, 1.0)
    return Probes(
        states, commands, np.maximum(np.quantile(abs(apart), 0.6, axis=0), 1e-3 * span), span
    )


def _fastest_rates(plant: Plant, found: Probes) -> Array:
    """At the probes, and with each state of theirs on each of its limits."""
    x, u, p = _symbols(plant)
    jacobian_at = ca.Function(
        "jacobian", [x, u, p], [ca.densify(ca.jacobian(plant.dynamics(0, x, u, 0, p), x))]
    )
    states, limits = [found.states], np.array(plant.state_limits)
    for side, index in list(zip(*np.nonzero(np.isfinite(limits)), strict=True))[:16]:
        near = abs(found.states[:, index] - limits[side, index]).min() < 0.1 * found.span[index]
        if near:
            states.append(np.where(np.arange(x.size1()) == index, limits[side], found.states))
    rows = over_rows(
        jacobian_at, np.vstack(states), np.tile(found.commands, (len(states), 1)), plant.parameters
    )
    rows = np.nan_to_num(rows, posinf=0, neginf=0)[:: 1 + len(states) // 4]
    return abs(np.linalg.eigvals(rows.reshape(-1, x.size1(), x.size1()))).max(axis=1)


def _symbols(plant: Plant) -> list[Expr]:
    return [ca.SX.sym(name, plant.dynamics.size1_in(name)) for name in ("x", "u", "parameters")]


@lru_cache(maxsize=32)
def _step(plant: Plant, length: float, exponential: bool) -> ca.Function:
    x, u, p = _symbols(plant)

    def derivative(state: Expr) -> Expr:
        return plant.dynamics(0, state, u, 0, p)

    if plant.stepping.by_differences:
        after = plant.stepping.discrete_step(x, derivative(x))
    elif exponential:
        weights = exponential_weights(np.nan_to_num(plant.jacobians()[0]), length)
        after = exponential_step(
            lambda _, state: derivative(state), x, [ca.sparsify(ca.DM(w)) for w in weights]
        )
    else:
        after = runge_kutta(derivative, x, length)
    return ca.Function("step", [x, u, p], [after])


def _stepped(
    plant: Plant,
    sample_time: float,
    steps: tuple[int, int],
    states: Array,
    commands: Array,
    parameters: Array,
) -> Array:
    count = plant.stepping.periods_in(sample_time) if plant.stepping.by_differences else steps[0]
    step = _step(plant, sample_time / count, bool(steps[1]))
    for _ in range(count):
        states = over_rows(step, states, commands, parameters)
    return states


def _finely(
    plant: Plant, sample_time: float, states: Array, commands: Array, parameters: Array
) -> Array:
    found = _stepped(plant, sample_time, _FINE[0], states, commands, parameters)
    if np.isfinite(found).all():
        return found
    return np.where(
        np.isfinite(found),
        found,
        _stepped(plant, sample_time, _FINE[1], states, commands, parameters),
    )


def _misses(found: Array, truth: Array, scales: Probes) -> Array:
    """One for each row. Where the plant itself has no finite motion, there is nothing to miss."""
    with np.errstate(all="ignore"):
        misses = np.nan_to_num(abs(found - truth) / scales.reach, nan=np.inf).max(axis=1)
    return np.where(np.isfinite(truth).all(axis=1), misses, 0.0)
