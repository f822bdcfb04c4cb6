"""A stretch of the sampled closed loop as one compiled function."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.controllers.control_step import StepInputs, StepOutputs
from ctrldesign.controllers.controller import Controller
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation import faults
from ctrldesign.simulation.sensor_model import SensorModel
from ctrldesign.symbolic.calls import BoundFunction, over_rows
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.loops import scalar
from ctrldesign.symbolic.native import compiled

STRETCH = 32  # samples in one call; those after a request for a plan are thrown away


class ClosedLoop:
    """Each sample: measure, call the controller, apply limits and failures, and integrate.

    The plant's numbers are inputs, so one ClosedLoop serves every plant that has the same `dynamics`.
    """

    def __init__(
        self, plant: Plant, controller: Controller, disturbance: ca.Function | None, substeps: int
    ) -> None:
        self._plant, self._controller, self.substeps = plant, controller, substeps
        control_step = controller._control_step
        self.sensor_model = SensorModel(plant, controller.sample_time)
        self._integrate = plant.stepper(controller.sample_time, substeps, disturbance)
        self._finer = plant.stepper(controller.sample_time, 2 * substeps, disturbance)
        self.recorded = {
            "state": len(plant.states),
            "y": len(plant.measurements),
            "command": len(plant.inputs),
            "applied": len(plant.inputs),
            "status": 1,
            "situation": controller._function.size1_out("situation"),
            "signals": sum(len(channel.labels) for channel in control_step.channels),
        }
        self.call = BoundFunction(compiled(self._stretch(), calls=[controller._function]))

    def unpacked(self, records: Array) -> dict[str, Array]:
        parts = np.hsplit(records, np.cumsum(list(self.recorded.values()))[:-1])
        return dict(zip(self.recorded, parts, strict=True))

    def finer_step(self, plant: Plant, times: Array, states: Array, applied: Array) -> Array:
        """The states a sample later with twice the substeps, to measure the integration error."""
        weights = plant.step_weights(self._controller.sample_time, 2 * self.substeps)
        clocked = np.column_stack([times, states])
        return over_rows(self._finer, clocked, applied, plant.parameters, weights)[:, 1:]

    def _sample(
        self, carried: ca.MX, fixed: dict[str, ca.MX], each: dict[str, ca.MX]
    ) -> ca.Function:
        plant, controller = self._plant, self._controller
        sizes = [1 + len(plant.states), self.sensor_model.memory_size]
        clocked, sensed, memory = split(carried, [*sizes, carried.size1() - sum(sizes)])
        state, condition = clocked[1:], each["conditions"]
        sensed, y = scalar(self.sensor_model.read, sensed, state, each["noise"])
        told = (
            1
            if controller._control_step.method.fault_detection
            else condition[: plant.actuator_count]
        )
        given = StepInputs(memory, y, fixed["target"], told, each["reference"], each["fresh"])
        memory, command, status, situation, signals = StepOutputs(*controller._function(*given))
        (applied,) = scalar(self._actuate, command, state, condition)
        clocked = self._integrate(clocked, applied, fixed["parameters"], fixed["weights"])
        record = ca.vertcat(state, y, command, applied, status, situation, signals)
        arguments = [carried, *fixed.values(), *each.values()]
        return ca.Function("sample", arguments, [ca.vertcat(clocked, sensed, memory), record])

    def _actuate(self, command: ca.SX, state: ca.SX, condition: ca.SX) -> list[ca.SX]:
        return [
            faults.applied(self._plant, command, state, condition, self._controller.sample_time)
        ]

    def _stretch(self) -> ca.Function:
        plant, control_step = self._plant, self._controller._control_step
        size = (
            1 + len(plant.states) + self.sensor_model.memory_size + len(control_step.initial_memory)
        )
        carried = start = ca.MX.sym("carried", size)
        fixed = {
            "target": ca.MX.sym("target", len(plant.default_target)),
            "parameters": ca.MX.sym("parameters", len(plant.parameters)),
            "weights": ca.MX.sym("weights", self._integrate.size1_in(3)),
        }
        windows = {  # the rows of each input that changes, and the columns that one sample reads
            "fresh": (1, 1),
            "conditions": (faults.CONDITION_ROWS * plant.actuator_count, 1),
            "noise": (self.sensor_model.noise_size, 1),
            "reference": (control_step.row_width, control_step.law.horizon + 1),
        }
        sample = self._sample(
            start, fixed, {name: ca.MX.sym(name, *shape) for name, shape in windows.items()}
        )
        changing = {
            name: ca.MX.sym(name, rows, STRETCH + width - 1)
            for name, (rows, width) in windows.items()
        }
        history, records = [], []
        for k in range(STRETCH):
            present = [changing[name][:, k : k + width] for name, (_, width) in windows.items()]
            carried, record = sample(carried, *fixed.values(), *present)
            history.append(carried)
            records.append(record)
        inputs = {"carried": start} | fixed | changing
        outputs = {"carried_after": ca.hcat(history), "records": ca.hcat(records)}
        return ca.Function("closed_loop", inputs | outputs, list(inputs), list(outputs))
