"""One sample of a whole controller as one CasADi function: filters, supervision, law, limits.

    (memory, y, target, health, reference, fresh) -> (memory, u, status, situation, signals)

If `status` holds NEEDS_PLAN, the caller drops the other outputs, plans from `situation`, and calls
again with `fresh` = 1. The callable, the simulation and the exported C all follow this rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntFlag

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.controllers.allocation import underactuated
from ctrldesign.controllers.filters import Belief, Filter
from ctrldesign.controllers.law import Law, Method, Reference, Sample
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.loops import all_finite, scalar

NEW_HEALTH = 0.05  # a smaller change in an actuator's strength is left to feedback
_NEW_TARGET = 1e-7
_NEW_INERTIA = 0.008


class Status(IntFlag):
    NEEDS_PLAN = 1
    BAD_MEASUREMENT = 2
    SOLVER_FAILED = 4
    LIMIT_VIOLATED = 8
    IMPROVABLE = 16  # with NEEDS_PLAN: the plan still serves, but the inertia is better known now


def split(vector: Expr, sizes: Sequence[int]) -> list[Expr]:
    """The consecutive blocks of rows that have these sizes."""
    return ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist())


class Assembly:
    """A reference row is (state, command, moving, corridor, the law's schedule)."""

    def __init__(self, plant: Plant, method: Method, law: Law, filters: Sequence[Filter]) -> None:
        self.plant, self.method, self.law, self.filters = plant, method, law, filters
        model = plant.model
        self.row_sizes = [len(model.states), len(model.inputs), 1, 1, law.schedule_size]
        self.row_width = sum(self.row_sizes) if method.guidance.plans else 0
        self.channels = [*law.channels, *(each for part in filters for each in part.channels)]
        own = {
            "started": np.zeros(1),
            "law_started": np.zeros(1),
            "command": np.zeros(len(plant.inputs)),
            "state": plant.rest_state,
            "target": plant.default_target,
            "health": np.ones(plant.actuator_count),
            "inertia_change": np.zeros(sum(part.inertia_terms for part in filters)),
            "offset": np.zeros(len(plant.inputs)),
        }
        self._own = {name: len(value) for name, value in own.items()}
        parts = [np.concatenate(list(own.values())), law.memory, *(f.memory for f in filters)]
        self._sizes = [len(part) for part in parts]
        self.initial_memory: Array = np.concatenate(parts)
        self.function = self._assemble()

    def memory_believing(self, estimate: Array | None) -> Array:
        """The memory after a reset, with the law's observer, if it has one, started at `estimate`."""
        memory = self.initial_memory.copy()
        if estimate is not None and self.law.memory_for:
            memory[self._sizes[0] : sum(self._sizes[:2])] = self.law.memory_for(estimate)
        return memory

    def _assemble(self) -> ca.Function:
        plant, law = self.plant, self.law
        symbol = ca.MX.sym if law.symbol is ca.MX else ca.SX.sym
        inputs = {
            "memory": symbol("memory", len(self.initial_memory)),
            "y": symbol("y", len(plant.measurements)),
            "target": symbol("target", len(plant.default_target)),
            "health": symbol("health", plant.actuator_count),
            "reference": symbol("reference", self.row_width, law.horizon + 1),
            "fresh": symbol("fresh"),
        }
        memory, y, target, health, rows, fresh = inputs.values()
        own, law_memory, *filter_memories = split(memory, self._sizes)
        if not self.row_width:
            rows = ca.repmat(scalar(self._holding, target)[0], 1, law.horizon + 1)
        states, commands, moving, _, schedule = split(rows, self.row_sizes)

        y, situation, offset, usable, stale, restarted, signals, *filter_memories = scalar(
            self._observe, own, y, target, health, rows[:, 0], fresh, *filter_memories
        )
        last = self._unpacked(own)
        last_command = last["command"] + last["offset"]
        state, health, _ = self.parts_of(situation)
        reference = Reference(states, commands, moving, schedule)
        measured = state[: len(plant.model.states)]
        step = law.step(
            law_memory, Sample(y, measured, target, health, last_command, restarted, reference)
        )
        sound = all_finite(step.command) * all_finite(step.memory)
        law_memory = ca.if_else(usable, ca.if_else(sound, step.memory, law.memory), law_memory)
        flags = ca.vertcat(usable, stale, restarted, sound, step.failed, step.violating)
        own, command, status = scalar(
            self._conclude, own, situation, target, offset, step.command, commands[:, 0], flags
        )
        outputs = {
            "next_memory": ca.vertcat(own, law_memory, *filter_memories),
            "u": command,
            "status": status,
            "situation": situation,
            "signals": ca.vertcat(step.signals, signals),
        }
        dense = [ca.densify(law.symbol(value)) for value in outputs.values()]
        return ca.Function(
            "control_step", list(inputs.values()), dense, list(inputs), list(outputs)
        )

    def parts_of(self, situation: Expr) -> list[Expr]:
        """The state, the health, and the change in inertia that a plan should allow for."""
        return split(situation, [self._own[key] for key in ("state", "health", "inertia_change")])

    def _unpacked(self, own: Expr) -> dict[str, Expr]:
        return dict(zip(self._own, split(own, list(self._own.values())), strict=True))

    def _holding(self, target: Expr) -> list[Expr]:
        state, command = self.plant.model.resting_at(target)
        return [ca.vertcat(state, command, ca.DM.zeros(sum(self.row_sizes[2:])))]

    def _observe(
        self,
        own: Expr,
        y: Expr,
        target: Expr,
        health: Expr,
        row: Expr,
        fresh: Expr,
        *memories: Expr,
    ) -> list[Expr]:
        """Runs the filters, and decides whether the plan still serves."""
        plant, last = self.plant, self._unpacked(own)
        y, usable = plant.cleaned(y)
        belief = Belief(
            y,
            plant.state_from(y),
            health,
            last["command"],
            1 - last["started"],
            ca.SX(plant.actuator_count, 1),
            last["inertia_change"],
        )
        kept, signals = [], []
        for part, memory in zip(self.filters, memories, strict=True):
            updated, belief, more = part.step(memory, belief)
            usable *= all_finite(updated)
            kept.append(updated)
            signals.append(more)
        kept = [ca.if_else(usable, new, old) for new, old in zip(kept, memories, strict=True)]
        state = ca.if_else(usable, belief.state, last["state"])
        health = ca.if_else(usable, belief.health, ca.fmin(health, last["health"]))

        switched = (health > 0) != (last["health"] > 0)
        changed = (
            (1 - last["started"])
            + (plant.target_distance(target, last["target"]) > _NEW_TARGET)
            + ca.sum1(switched + (ca.fabs(health - last["health"]) > NEW_HEALTH))
        ) > 0
        stale, inertia_change = ca.SX(0), belief.inertia_change
        if inertia_change.numel():  # with three axes, feedback makes up for the inertia
            inertia_change = ca.if_else(usable * underactuated(plant, health), inertia_change, 0)
        if self.row_width:
            reference, _, moving, corridor, _ = split(row, self.row_sizes)
            astray = plant.model.distance(state[: reference.size1()], reference) > corridor
            learned = (
                ca.norm_inf(ca.vertcat(inertia_change - last["inertia_change"], 0)) > _NEW_INERTIA
            )
            improvable = int(Status.NEEDS_PLAN | Status.IMPROVABLE) * moving * learned
            stale = ca.if_else(changed + astray > 0, int(Status.NEEDS_PLAN), improvable)
            stale, changed = usable * (1 - fresh) * stale, fresh
        restarted = changed + (1 - last["law_started"]) > 0
        return [
            belief.measurement,
            ca.vertcat(state, health, inertia_change),
            ca.if_else(usable, belief.offset, last["offset"][: plant.actuator_count]),
            usable,
            stale,
            restarted,
            ca.vcat(signals),
            *kept,
        ]

    def _conclude(
        self,
        own: Expr,
        situation: Expr,
        target: Expr,
        offset: Expr,
        asked: Expr,
        planned: Expr,
        flags: Expr,
    ) -> list[Expr]:
        """Limits the command. If the law has no sound one, the reference's command stands in."""
        plant, last = self.plant, self._unpacked(own)
        usable, stale, restarted, sound, failed, violating = ca.vertsplit(flags)
        state, health, inertia_change = self.parts_of(situation)

        def padded(command: Expr, filling: float = 0.0) -> Expr:
            return ca.vertcat(command, filling * ca.DM.ones(len(plant.inputs) - command.size1()))

        planned = ca.if_else(all_finite(planned), planned, plant.model.rest_input)
        command = ca.if_else(usable * sound, padded(asked), padded(planned)) - padded(offset)
        command = plant.admissible(command, state, self.method.sample_time) * padded(health > 0, 1)
        noted = usable * restarted
        kept = {
            "started": ca.fmax(last["started"], usable),
            "law_started": ca.if_else(usable, sound, last["law_started"]),
            "command": command,
            "state": state,
            "target": ca.if_else(noted, target, last["target"]),
            "health": ca.if_else(noted, health, last["health"]),
            "inertia_change": ca.vec(ca.if_else(noted, inertia_change, last["inertia_change"])),
            "offset": padded(offset),
        }
        status = (
            stale
            + int(Status.BAD_MEASUREMENT) * (1 - usable)
            + int(Status.SOLVER_FAILED) * usable * ca.logic_or(1 - sound, failed != 0)
            + int(Status.LIMIT_VIOLATED) * usable * sound * (violating != 0)
        )
        return [ca.vcat([kept[name] for name in self._own]), command + 0.0, status]
