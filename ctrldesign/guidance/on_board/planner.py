"""The on-board planner's host in Python."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.evidence import Check
from ctrldesign.guidance.on_board.numbers import Needs, described
from ctrldesign.guidance.on_board.program import ENTRIES, Outcome, PlannerProgram
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.planner import PlanSettings
from ctrldesign.guidance.reachability import reach
from ctrldesign.guidance.slew.free_modes import oscillators
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.recent import Recent
from ctrldesign.symbolic import native

_programs = Recent[PlannerProgram](8)


class OnBoardPlanner:
    """`plant` has the plan's own torque limits."""

    def __init__(self, plant: SpacecraftPlant, settings: PlanSettings, needs: Needs) -> None:
        shape, self.numbers = described(plant, settings, needs)
        self.plant, self.settings = plant, settings
        self.parts = _programs.get(shape, lambda: PlannerProgram(shape, self.numbers, plant))
        search_budget, self.budget = self.parts.budgets(self.numbers)
        self.numbers = self.numbers._replace(search_budget=np.array([search_budget]))
        self.machine = native.machine(self.parts.program, ENTRIES)
        for variable, values in zip(self.parts.numbers, self.numbers, strict=True):
            self.machine[variable][:] = values
        self._begun = self._working = False

    def request(self, situation: Situation, inertia_change: Array, elapsed: int | None) -> None:
        """`elapsed` is given if the present plan still serves: the samples since its rows began."""
        machine, request = self.machine, self.parts.vehicle.request
        values = [situation.state, situation.health, inertia_change if inertia_change.size else 0]
        values += [
            situation.target,
            situation.target_rate if situation.moves else 0,
            elapsed or 0,
            elapsed is not None,
        ]
        for variable, value in zip(request, values, strict=True):
            machine[variable][:] = value
        machine.run("request")
        self._begun, self._working = False, True

    @property
    def quota(self) -> int:
        """The operations of one sample."""
        return math.ceil(self.budget / self.settings.samples_to_plan)

    def work(self, samples: int) -> None:
        """Goes on until the quota of so many samples since the request is spent."""
        if self._working:
            self.machine[self.parts.program.quota][:] = samples * self.quota
            go_on = self.machine.resume if self._begun else self.machine.run
            self._begun, self._working = True, go_on("plan")

    def adopt(self) -> Outcome:
        self.machine.run("adopt")
        return Outcome(int(self.machine[self.parts.outcome][0]))

    @property
    def samples(self) -> int:
        """Of the plan that was adopted."""
        return int(self.machine[self.parts.follower.samples][0])

    def why(self, outcome: Outcome, situation: Situation) -> str | None:
        """The reason why there is no plan, if there is none."""
        if outcome == Outcome.NO_REST:
            return reach(self.plant, situation).reason or "it cannot rest at any attitude."
        limits = "their limits and the cones" if self.plant.vehicle.cones else "their limits"
        ending = "meets the moving target" if situation.moves else "ends at rest"
        working = ", ".join(str(i + 1) for i in np.flatnonzero(situation.health))
        remedy = (
            "Check the limits against the initial rate, or set the guidance's on_board = false."
        )
        return {
            Outcome.NO_SLEW: f"no slew was found that {ending} with actuators {working} "
            f"within {limits}. {remedy}",
            Outcome.OUT_OF_BUDGET: f"the planner spent its budget of {self.budget:.2g} operations. {remedy}",
        }.get(outcome)

    def checks(self, rows: Array) -> list[Check]:
        """Of the plan whose rows have just been read, from flying it open loop on the whole plant."""
        plant, machine, settings = self.plant, self.machine, self.settings
        count, first = self.samples, len(plant.model.states)
        if not count:
            return []
        end, goal = machine[self.parts.rows.cursor][1:], machine[self.parts.rows.rest][ATTITUDE]
        miss = float(plant.errors(end[None], goal)[0, 0])
        commands = rows[:count, first : first + plant.actuator_count]
        checks = [
            Check("Plan", count * float(self.numbers.sample_time[0]), "s"),
            Check("Share of torque", float((abs(commands) / self.numbers.max_torque).max())),
            Check(
                "Open-loop miss", miss, "rad", miss < settings.arrival + 2 * settings.quiet_angle
            ),
        ]
        if plant.vehicle.modes:
            left = sum(abs(each.reading @ end[first:]) for each in oscillators(plant.vehicle))
            checks.append(Check("Vibration left", float(left), "rad"))
        return checks

    def rows(self, most: int) -> Array:
        """The next rows, up to the one that is held for ever."""
        machine, found = self.machine, []
        row, ended = machine[self.parts.rows.row], machine[self.parts.rows.ended]
        for _ in range(most):
            machine.run("row")
            found.append(row.copy())
            if ended[0]:
                break
        return np.array(found)
