"""A stretch of the sampled closed loop as one compiled function."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.step_parts import StepInputs, StepOutputs
from ctrldesign.plants.aspects.actuation import Delivery
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Clocked, Stepper
from ctrldesign.simulation.sensor_model import SensorModel
from ctrldesign.symbolic.calls import BoundFunction, over_rows
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import scalar
from ctrldesign.symbolic.native import compiled

STRETCH = 32  # samples in one call; those after a request for a plan are thrown away


class Record(NamedTuple):
    """What is kept of each sample."""

    state: Expr
    y: Expr
    command: Expr
    held: Expr
    transient: Expr
    refused: Expr
    status: Expr
    situation: Expr
    signals: Expr


class Carried(NamedTuple):
    """What one sample hands to the next."""

    time: Expr
    state: Expr
    actuator_output: Expr
    in_transit: Expr  # the commands of the longest dead time, the latest first
    sensors: Expr
    controller: Expr


class ClosedLoop:
    """Each sample: measure, call the controller, apply limits and failures, and integrate.

    The plant's numbers are inputs, so one loop serves every plant that has the same `dynamics`.
    """

    def __init__(
        self, plant: Plant, controller: Controller, disturbance: ca.Function | None, substeps: int
    ) -> None:
        self._plant, self._controller, dt = plant, controller, controller.sample_time
        control_step = controller._control_step
        self.sensor_model = SensorModel(plant, dt)
        self.stepper = Stepper(plant, dt, substeps, disturbance, lagging=True)
        # Twice the steps would share their instants, and could alias the same ripple.
        self._finer = Stepper(plant, dt, 2 * substeps + 1, disturbance, lagging=True)
        states = len(plant.states)
        inputs = len(plant.inputs)
        lagging = self.stepper.layout.sizes.transient
        situation, signals = control_step.known.size, control_step.function.size1_out("signals")
        self.record = Layout(
            Record(
                states, len(plant.measurements), inputs, inputs, lagging, 1, 1, situation, signals
            )
        )
        self._dead = plant.actuation.dead_samples(dt)
        self.carried = Layout(
            Carried(
                1,
                states,
                lagging,
                inputs * max(self._dead),
                self.sensor_model.memory_size,
                control_step.memory.size,
            )
        )
        self.call = BoundFunction(compiled(self._stretch(), calls=[controller._function]))

    def finer_step(self, plant: Plant, starts: Array, held: Array) -> Array:
        """The states a sample after these packed Clocked rows, to measure the integration error."""
        after = over_rows(
            self._finer.sample, starts, held, plant.parameters, self._finer.weights(plant)
        )
        return self._finer.layout.columns(after).state

    def _sample(
        self, packed: ca.MX, fixed: dict[str, ca.MX], each: dict[str, ca.MX]
    ) -> ca.Function:
        plant, controller, last = self._plant, self._controller, self.carried.unpack(packed)
        condition = Condition(*ca.vertsplit(each["conditions"], plant.actuator_count))
        sensed, y = scalar(
            self.sensor_model.read, last.sensors, last.state, each["noise"], fixed["parameters"]
        )
        told = ca.if_else(fixed["announced"], condition.strength, 1)
        given = StepInputs(
            last.controller,
            y,
            each["target"],
            told,
            each["reference"],
            each["fresh"],
            each["target_rate"],
        )
        answer = StepOutputs(*controller._function(*given))
        queue, count = ca.vertcat(answer.u, last.in_transit), len(plant.inputs)
        arriving = queue[[own * count + i for i, own in enumerate(self._dead)], 0]
        acting = scalar(self._actuate, arriving, last.state, last.actuator_output, condition)
        start = ca.vertcat(*Clocked(last.time, last.state, acting.transient))
        end = self.stepper.sample(start, acting.held, fixed["parameters"], fixed["weights"])
        time, state, transient = self.stepper.layout.unpack(end)
        output = acting.motor + transient if plant.actuation.lag else transient
        carried = Carried(
            time, state, output, queue[: queue.size1() - count, 0], sensed, answer.next_memory
        )
        record = Record(
            last.state,
            y,
            answer.u,
            acting.held,
            acting.transient,
            acting.refused,
            answer.status,
            answer.situation,
            answer.signals,
        )
        arguments = [packed, *fixed.values(), *each.values()]
        return ca.Function("sample", arguments, [ca.vertcat(*carried), ca.vertcat(*record)])

    def _actuate(self, command: Expr, state: Expr, output: Expr, condition: Condition) -> Delivery:
        return self._plant.actuation.delivered(
            command, state, output, condition, self._controller.sample_time
        )

    def _stretch(self) -> ca.Function:
        plant, control_step = self._plant, self._controller._control_step
        carried = start = ca.MX.sym("carried", self.carried.size)
        fixed = {
            "announced": ca.MX.sym("announced"),
            "parameters": ca.MX.sym("parameters", len(plant.parameters)),
            "weights": ca.MX.sym("weights", self.stepper.step.size1_in(3)),
        }
        windows = {  # the rows of each input that changes, and the columns that one sample reads
            "fresh": (1, 1),
            "target": (len(plant.default_target), 1),
            "target_rate": (len(plant.targets.rates), 1),
            "conditions": (len(Condition._fields) * plant.actuator_count, 1),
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
