"""Plans as the C holds them, and the functions by which it picks one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.reference_generator import ReferenceGenerator
from ctrldesign.controllers.step_parts import NEW_HEALTH
from ctrldesign.export.recorded_runs import Planned
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import split

_NEAR = 0.05  # of how far a plan moves each quantity
_SAME = 1e-6  # for a quantity that it does not move
_SAME_TARGET = 1e-5  # of the target's size. The plan's own target is where the law ends up.
_SAME_RATE = 1e-3
_HEALTH_SETS = 64


@dataclass(frozen=True)
class Stored:
    """The row before the last is held for `wait` further samples."""

    key: Array
    rows: Array
    wait: int = 0
    stand_in: bool = False


def plans(plant: Plant, made: Sequence[Planned]) -> list[Stored]:
    stored = []
    for each in made:
        moving = len(each.plan.states)
        wait = max(len(each.rows) - moving - 1, 0)
        rows = np.delete(each.rows, slice(moving, moving + wait), axis=0)
        stored.append(Stored(_key(plant, each), rows, wait, bool(each.plan.failure)))
    return stored


def holds(control_step: ControlStep, made: Sequence[Planned]) -> list[Stored]:
    """The row that regulates: for each recorded target and health, and for other failure sets."""
    plant, count = control_step.plant, control_step.plant.actuator_count
    pairs = [(each.situation.target, each.situation.health) for each in made]
    failures = (each for size in range(count + 1) for each in combinations(range(count), size))
    for _, failed in zip(range(_HEALTH_SETS), failures, strict=False):
        working = 1.0 - np.isin(np.arange(count), failed)
        pairs.append((pairs[0][0], control_step.seen_health(working)))
    if not control_step.law.schedule:
        pairs = pairs[:1]  # the C works out all the rest of the row
    references, stored = ReferenceGenerator(control_step), []
    for target, health in {as_key(*pair): pair for pair in pairs}.values():
        hold = Plan.hold(plant, rest := Situation(plant.rest_state, target, health))
        stored.append(Stored(np.concatenate([target, health]), references.rows(hold, rest)))
    return stored


def functions(plant: Plant, prefix: str) -> list[ca.Function]:
    """`gap` is at most 1 for a plan that fits. `hold_gap` ranks holds by health, then target."""
    model = plant.model
    count = plant.actuator_count
    limited = len(plant.inputs) if plant.actuation.rate_limits else 0
    situation = ca.SX.sym("situation", len(plant.states) + count + limited)
    target = ca.SX.sym("target", len(plant.default_target))
    rate = ca.SX.sym("rate", len(plant.targets.rates))
    sizes = [
        target.size1(),
        count,
        len(model.states),
        len(model.deviations),
        1,
        1,
        rate.size1(),
        limited,
    ]
    key = ca.SX.sym("key", sum(sizes))
    its_target, its_health, start, near, same_target, corridor, its_rate, its_command = split(
        key, sizes
    )
    state, health, command = split(situation, [len(plant.states), count, limited])
    state = state[: len(model.states)]
    aside = plant.targets.distance(target, its_target)
    switched = (health > 0) != (its_health > 0)
    unlike = ca.fabs(health - its_health) + ca.if_else(switched, 2, 0)
    gaps = ca.vertcat(
        ca.fabs(_from(model, state, start)) / near,
        2 * model.targets.state_distance(state, start) / corridor,
        aside / same_target,
        unlike / NEW_HEALTH,
        ca.fabs(command - its_command) / (_NEAR * plant.input_scale[:limited]),
        ca.fabs(rate - its_rate) / (_SAME_RATE * ca.norm_2(its_rate) + 1e-12),
    )
    hold_gap = ca.sum1(unlike) + NEW_HEALTH * aside / (1 + aside)
    resting = ca.densify(ca.SX(ca.vertcat(*model.resting_at(target))))
    return [
        ca.Function(f"{prefix}_gap", [situation, ca.vertcat(target, rate), key], [ca.mmax(gaps)]),
        ca.Function(f"{prefix}_unlikeness", [situation, target, key[: sum(sizes[:2])]], [hold_gap]),
        ca.Function(f"{prefix}_resting", [target], [resting]),
    ]


def _from(model: Plant, state: Expr, start: Expr) -> Expr:
    return model.difference(model.geometry.aligned(state, start), start)


def _key(plant: Plant, planned: Planned) -> Array:
    model, situation = plant.model, planned.situation
    start = situation.state[: len(model.states)]
    state = ca.SX.sym("x", len(start))
    away = ca.Function("away", [state], [_from(model, state, ca.DM(start))])
    moved = abs(away(planned.plan.states.T).full()).max(axis=1)
    # The axes of one quantity share a scale. A quaternion has one entry more than its deviation.
    edges = np.cumsum([0, *(len(channel.labels) for channel in model.state_channels)])
    for first, end in pairwise(np.maximum(edges - (len(start) - len(moved)), 0)):
        moved[first:end] = moved[first:end].max(initial=0)
    error = flat(model.error(ca.DM(start), ca.DM(situation.target)))[0]
    same_target = _SAME_TARGET * max(abs(situation.target).max(), error, _SAME)
    bounds = [*np.maximum(_NEAR * moved, _SAME), same_target, planned.plan.corridor]
    rate = situation.target_rate if situation.moves else np.zeros(len(plant.targets.rates))
    return np.concatenate(
        [situation.target, situation.health, start, bounds, rate, situation.command]
    )
