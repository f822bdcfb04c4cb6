"""The planning side of a controller: it makes plans when asked, and feeds their rows to the law."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.errors import DesignError
from ctrldesign.estimation.inertia import as_learned
from ctrldesign.guidance.plan import (
    MOST_WAIT,
    NEVER,
    RETRY_AFTER,
    Plan,
    ReferenceRow,
    Situation,
    as_key,
)
from ctrldesign.recent import Recent

REMEMBERED = 8
_ABSURD = 1e12


class ReferenceGenerator:
    """Its plans are made on the ground, and take no time."""

    def __init__(self, control_step: ControlStep) -> None:
        self._control_step = control_step
        self._recent = Recent[tuple[Plan, Array]](REMEMBERED)
        self.reset()

    def reset(self) -> None:
        self.plans: list[Plan] = []
        self.position = self.failures = 0
        self.due = math.inf  # the position at which a plan that is being made takes over
        self._table: Array = np.zeros((1, self._control_step.row_width))

    def snapshot(self) -> Callable[[], None] | None:
        """What brings it back to this moment. None while a plan is being made."""
        if self.due < math.inf:
            return None
        attributes, plans, count = dict(vars(self)), self.plans, len(self.plans)

        def restore() -> None:
            vars(self).update(attributes, plans=plans[:count])

        return restore

    def fill(self, rows: Array) -> None:
        """Writes the reference from the present sample on into `rows`. The last row repeats."""
        ahead = self._table[self.position : self.position + len(rows)]
        rows[: len(ahead)] = ahead
        rows[len(ahead) :] = self._table[-1]

    def advance(self, samples: int) -> None:
        self.position += samples

    def replan(self, situation: Array, optional: bool) -> None:
        """Starts a new plan from the step function's `situation`. If `optional`, the last still serves."""
        known = self._control_step.known.columns(situation.copy())
        make = partial(self.planned, known.situation, known.inertia_change)
        self._follow(*self._recent.get(as_key(situation), make))

    def _follow(self, plan: Plan, rows: Array) -> None:
        self.plans.append(plan)
        self._table, self.position, self.due = rows, 0, math.inf
        if plan.failure or plan.shortfall:
            self.failures += 1

    def planned(
        self, situation: Situation, inertia_change: Array | None = None
    ) -> tuple[Plan, Array]:
        """A plan and its rows. With none to be had, the law regulates and it tries again later."""
        plant, method = self._control_step.plant, self._control_step.method
        try:
            if not abs(situation.state).max() < _ABSURD:
                raise DesignError("the measured state is absurdly large.")
            plan = method.plan(as_learned(plant, inertia_change), situation, self._control_step.law)
        except DesignError as error:
            retry = method.guidance.arrival_tolerance(plant)
            plan = replace(Plan.hold(plant, situation), arrival=retry, failure=str(error))
        return plan, self.rows(plan, situation)

    def rows(self, plan: Plan, situation: Situation) -> Array:
        law, count = self._control_step.law, len(plan.states)
        schedule = law.schedule(plan, situation.health) if law.schedule else np.zeros((count, 0))
        corridor, moving = np.full(count, plan.corridor), np.full(count, plan.failure is None)
        if self._control_step.works_out_rest or situation.moves:
            moving[-1] = False
        table = np.column_stack(
            ReferenceRow(plan.states, plan.commands, moving, corridor, schedule)
        )
        wait = 0.0
        if plan.arrival not in (plan.corridor, NEVER):
            wait = law.settling_time * (RETRY_AFTER if plan.failure else 1)
        samples = min(math.ceil(wait / self._control_step.method.sample_time), MOST_WAIT)
        held = np.tile(table[-1], (samples + 1, 1))
        ended = self._control_step.row.columns(held)
        ended.moving[:], ended.corridor[-1] = 0, plan.arrival
        return np.vstack([table, held])
