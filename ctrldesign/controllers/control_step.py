"""One sample of a whole controller as one CasADi function, assembled from its stages.

If `status` holds NEEDS_PLAN, the caller drops the other outputs, plans from `situation`, and calls
again with `fresh` = 1. The callable, the simulation and the exported C all follow this rule.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.controllers.stages.chain import stages_of
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping, Known, Memory, StepInputs, StepOutputs
from ctrldesign.estimation.filter import Filter, Rest
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.stages import run_chain

_ANSWERS = ["u", "status", "situation", "law_records", "filter_records"]
_REMEMBERED = ["kept", "law_memory", "filter_memory"]


class ControlStep(Setup):
    """`function` maps StepInputs to StepOutputs, through the `stages`."""

    def __init__(
        self, plant: Plant, method: Method, numbers: Designed, further: Sequence[Filter] = ()
    ) -> None:
        super().__init__(plant, method, numbers, further)
        # If so, a plan's last row is no reference in itself: rest takes a torque, or has a free roll.
        self.works_out_rest = "holding" in numbers or plant.targets.free_turn is not None
        of_filters = [channel for each in self.filters for channel in each.channels]
        self.channels = [*self.law.channels, *of_filters]
        first = self._first_bookkeeping()
        self.bookkeeping = Layout.of(first)
        self.known = Layout.of(
            Known(
                state=first.state,
                health=first.health,
                inertia_change=first.inertia_change,
                command=first.command if plant.actuation.rate_limits else [],
                target=first.target,
                target_rate=plant.targets.rates,
            )
        )
        filter_memory = np.concatenate([np.zeros(0), *(each.memory for each in self.filters)])
        memory = Memory(np.concatenate(first), self.law.memory, filter_memory)
        self.memory = Layout.of(memory)
        self.initial_memory: Array = np.concatenate(memory)
        self.filter_memories = self.filter_places(self.memory.places.filters.start)
        self.stages = stages_of(self)
        self.function = self._assemble()

    def memory_believing(self, estimate: Array | None) -> Array:
        """The memory after a reset, with the law's observer, if it has one, started at `estimate`."""
        memory = self.initial_memory.copy()
        if estimate is not None and self.law.memory_for:
            memory[self.memory.places.law] = self.law.memory_for(estimate)
        return memory

    def memory_at_rest(self, rest: Rest) -> Array:
        """After a reset, but with the commands in transit and the estimator as after long at rest."""
        memory = self.initial_memory.copy()
        last = self.bookkeeping.columns(memory[self.memory.places.bookkeeping])
        last.command[:] = rest.command
        last.earlier[:] = np.tile(rest.command, self.delays.oldest)
        if self.law.memory_holding:
            memory[self.memory.places.law] = self.law.memory_holding(rest.command)
        for each, place in zip(self.filters, self.filter_memories, strict=True):
            if each.resting:
                memory[place] = each.resting(rest)
        return memory

    def _first_bookkeeping(self) -> Bookkeeping:
        plant = self.plant
        return Bookkeeping(
            started=np.zeros(1),
            law_started=np.zeros(1),
            command=plant.actuation.initial_input,
            state=plant.rest_state,
            target=plant.default_target,
            health=np.ones(plant.actuator_count),
            inertia_change=np.zeros(sum(each.inertia_terms for each in self.filters)),
            offset=np.zeros(len(plant.inputs)),
            friction=np.zeros(len(plant.inputs)),
            reallocated=np.zeros(plant.actuator_count if self.outside else 0),
            unmet=np.zeros(3 if self.outside else 0),
            unloading=self.outside.memory if self.outside else np.zeros(0),
            track=self.moving_target.memory if self.moving_target else np.zeros(0),
            planned=plant.model.rest_input,
            earlier=np.tile(plant.actuation.initial_input, self.delays.oldest),
        )

    def _assemble(self) -> ca.Function:
        plant, symbol = self.plant, self.symbol.sym
        given = StepInputs(
            memory=symbol("memory", self.memory.size),
            y=symbol("y", len(plant.measurements)),
            target=symbol("target", len(plant.default_target)),
            health=symbol("health", plant.actuator_count),
            reference=symbol("reference", self.row_width, self.law.horizon + 1),
            fresh=symbol("fresh"),
            target_rate=symbol("target_rate", len(plant.targets.rates)),
            clock=symbol("clock", plant.environment.clock_size),
        )
        memory = self.memory.unpack(given.memory)
        signals = {
            "y": given.y,
            "target": given.target,
            "target_rate": given.target_rate,
            "clock": given.clock,
            "told_health": given.health,
            "plan": given.reference,
            "fresh": given.fresh,
            "last": self.bookkeeping.unpack(memory.bookkeeping),
            "law_memory": memory.law,
            "filter_memory": memory.filters,
        }
        after = run_chain(self.stages, signals, [*_ANSWERS, *_REMEMBERED])
        kept = Memory(ca.vertcat(*after["kept"]), after["law_memory"], after["filter_memory"])
        outputs = StepOutputs(
            next_memory=ca.vertcat(*kept),
            u=after["u"] + 0.0,
            status=after["status"],
            situation=after["situation"],
            signals=ca.vertcat(after["law_records"], after["filter_records"]),
        )
        dense = [ca.densify(self.symbol(value)) for value in outputs]
        return ca.Function("control_step", list(given), dense, given._fields, outputs._fields)
