"""The references of a controller that plans on board, as its exported C makes them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.reference_generator import REMEMBERED, ReferenceGenerator
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.on_board.numbers import Needs
from ctrldesign.guidance.on_board.planner import OnBoardPlanner
from ctrldesign.guidance.plan import MOST_WAIT, Plan, Situation, as_key
from ctrldesign.guidance.planner import PlanSettings
from ctrldesign.guidance.slew.planner import SlewPlanner
from ctrldesign.recent import Recent
from ctrldesign.spec import limits


def references_for(control_step: ControlStep) -> ReferenceGenerator:
    return (OnBoardReferences if control_step.plans_on_board else ReferenceGenerator)(control_step)


def on_board_planner(control_step: ControlStep, at_once: bool = False) -> OnBoardPlanner:
    law, method, settings = control_step.law, control_step.method, control_step.method.guidance
    assert isinstance(settings, PlanSettings)
    settings = settings.replaced({"samples_to_plan": 1}) if at_once else settings
    guards_rate_limits = "guards_rate_limits" in control_step.numbers
    needs = Needs(
        method.sample_time,
        law.settling_time,
        control_step.works_out_rest,
        law.feedback,
        guards_rate_limits,
    )
    return OnBoardPlanner(SlewPlanner(control_step.plant, settings).derated(), settings, needs)


class OnBoardReferences(ReferenceGenerator):
    def __init__(self, control_step: ControlStep) -> None:
        super().__init__(control_step)
        self._made = Recent[tuple[Plan, Array, Array]](REMEMBERED)  # with the planner's work space
        self._key: object = None

    @cached_property
    def _planner(self) -> OnBoardPlanner:
        return on_board_planner(self._control_step)

    def snapshot(self) -> Callable[[], None] | None:
        """The planner's work space holds the plan from which it starts an improvement."""
        if not (restore := super().snapshot()) or not self.plans:
            return restore
        space = self._planner.machine.space.copy()

        def with_the_planner() -> None:
            restore()
            self._planner.machine.space[:] = space

        return with_the_planner

    def advance(self, samples: int) -> None:
        """Each sample does its share of the work on a plan that is being made."""
        self.position += samples
        if self.due < np.inf:
            self._planner.work(self.position)
            if self.position >= self.due:
                self._follow(*self._adopted(self._planner, self._asked))

    def replan(self, situation: Array, optional: bool) -> None:
        planner, known = self._planner, self._control_step.known.columns(situation.copy())
        self._asked, spread = known.situation, planner.settings.samples_to_plan
        elapsed = self.position if optional else None
        if spread > 1:
            planner.request(self._asked, known.inertia_change, elapsed)
            self._table = planner.rows(spread + self._control_step.law.horizon)
            self.position, self.due = 0, spread
            return

        def make() -> tuple[Plan, Array, Array]:
            planner.request(self._asked, known.inertia_change, elapsed)
            planner.work(1)
            return *self._adopted(planner, self._asked), planner.machine.space.copy()

        # Every run of a campaign may ask for the same plan.
        self._key = (as_key(situation), optional and (self._key, self.position))
        plan, rows, planner.machine.space[:] = self._made.get(self._key, make)
        self._follow(plan, rows)

    def planned(
        self, situation: Situation, inertia_change: Array | None = None
    ) -> tuple[Plan, Array]:
        """It leaves the plan that is being flown as it is."""
        planner = on_board_planner(self._control_step, at_once=True)
        planner.request(situation, np.zeros(0) if inertia_change is None else inertia_change, None)
        planner.work(1)
        return self._adopted(planner, situation)

    def _adopted(self, planner: OnBoardPlanner, situation: Situation) -> tuple[Plan, Array]:
        failure = planner.why(planner.adopt(), situation)
        rows = planner.rows(limits.PLAN_SAMPLES + MOST_WAIT + 2)
        checks, named = (
            planner.checks(rows),
            self._control_step.row.columns(rows[: planner.samples + 1]),
        )
        prices = partial(SlewPlanner(self._control_step.plant, planner.settings).prices, situation)
        plan = Plan(
            named.state,
            named.command,
            failure=failure,
            evidence=Evidence(checks=checks),
            prices=prices if checks else list,
        )
        return plan, rows
