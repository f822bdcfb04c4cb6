"""A stretch of the sampled closed loop as one compiled function."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.step import split
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.native import compiled

STRETCH = 32  # samples in one call; those after a request for a plan are thrown away


class Loop:
    """Each sample: measure, call the controller, apply limits and failures, and integrate.

    The plant's numbers are inputs, so one Loop serves every plant that has the same `dynamics`.
    """

    def __init__(
        self, plant: Plant, controller: Controller, disturbance: ca.Function | None, substeps: int
    ) -> None:
        self._plant, self._controller, self.substeps = plant, controller, substeps
        assembly = controller._assembly
        self._integrate = plant.stepper(controller.sample_time, substeps, disturbance)
        self._finer = plant.stepper(controller.sample_time, 2 * substeps, disturbance)
        self.recorded = {
            "state": len(plant.states),
            "y": len(plant.measurements),
            "command": len(plant.inputs),
            "applied": len(plant.inputs),
            "status": 1,
            "situation": len(plant.states) + plant.actuator_count,
            "signals": sum(len(channel.labels) for channel in assembly.channels),
        }
        self.call = BoundFunction(compiled(self._stretch(), calls=[controller._function]))

    def unpacked(self, records: Array) -> dict[str, Array]:
        parts = np.hsplit(records, np.cumsum(list(self.recorded.values()))[:-1])
        return dict(zip(self.recorded, parts, strict=True))

    def finer_step(self, plant: Plant, times: Array, states: Array, applied: Array) -> Array:
        """The states a sample later with twice the substeps, to measure the integration error."""
        weights = plant.step_weights(self._controller.sample_time, 2 * self.substeps)
        clocked = np.column_stack([times, states]).T
        after = self._finer(clocked, applied.T, plant.parameters, weights)
        return after.full()[1:].T

    def _sample(self, inputs: dict[str, ca.MX]) -> ca.Function:
        plant, controller = self._plant, self._controller
        carried, target, health = inputs["carried"], inputs["target"], inputs["health"]
        rows = ca.MX.sym("rows", controller._function.sparsity_in("reference"))
        clocked, memory = split(
            carried, [1 + len(plant.states), len(controller._assembly.initial_memory)]
        )
        state = clocked[1:]
        y = plant.measure(state)
        memory, command, status, situation, signals = controller._function(
            memory, y, target, health, rows, inputs["fresh"]
        )
        working = ca.vertcat(health, ca.DM.ones(len(plant.inputs) - plant.actuator_count))
        applied = working * plant.admissible(command, state, controller.sample_time)
        clocked = self._integrate(clocked, applied, inputs["parameters"], inputs["weights"])
        record = ca.vertcat(state, y, command, applied, status, situation, signals)
        return ca.Function(
            "sample", [*inputs.values(), rows], [ca.vertcat(clocked, memory), record]
        )

    def _stretch(self) -> ca.Function:
        plant, assembly = self._plant, self._controller._assembly
        sizes = {
            "carried": 1 + len(plant.states) + len(assembly.initial_memory),
            "fresh": 1,
            "target": len(plant.default_target),
            "health": plant.actuator_count,
            "parameters": len(plant.parameters),
            "weights": self._integrate.size1_in(3),
        }
        inputs = {name: ca.MX.sym(name, size) for name, size in sizes.items()}
        sample, window = self._sample(inputs), assembly.law.horizon + 1
        rows = ca.MX.sym("reference", assembly.row_width, STRETCH + window - 1)
        carried, fresh, *fixed = inputs.values()
        history, records = [], []
        for k in range(STRETCH):
            carried, record = sample(
                carried, fresh if k == 0 else 0, *fixed, rows[:, k : k + window]
            )
            history.append(carried)
            records.append(record)
        return ca.Function(
            "closed_loop",
            [*inputs.values(), rows],
            [ca.hcat(history), ca.hcat(records)],
            [*inputs, "reference"],
            ["carried_after", "records"],
        )
