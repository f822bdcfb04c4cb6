"""One sample of the closed loop. The simulator repeats it, and the analysis linearises it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.step_parts import StepInputs, StepOutputs
from ctrldesign.plants.aspects.actuation import Delivery
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Clocked, with_environment
from ctrldesign.simulation.sensor_model import SensorModel
from ctrldesign.simulation.split_stepper import SplitStepper, steps_in
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import scalar


class Record(NamedTuple):
    """What is kept of each sample."""

    state: Expr
    y: Expr
    command: Expr
    held: Expr  # in each part of the sample, one after another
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


class Moving(NamedTuple):
    """The plant and its actuators at an instant."""

    time: Expr
    state: Expr
    actuator_output: Expr


class Given(NamedTuple):
    """What a sample takes from outside."""

    parameters: Expr
    weights: Expr  # of the SplitStepper
    told: Expr  # the health that the controller is given
    fresh: Expr
    target: Expr
    target_rate: Expr
    conditions: Expr  # a packed Condition
    noise: Expr
    reference: Expr
    environment: Expr  # a row of `Environment.expansions`. With zeros, it stands still
    orbit_phase: Expr


class Drive:
    """The actuators and the plant over a `span` of time, with a command for each of its `shares`."""

    def __init__(
        self,
        plant: Plant,
        span: float,
        substeps: int,
        disturbance: ca.Function | None,
        shares: Sequence[float] = (1.0,),
    ) -> None:
        self._plant, self._span = plant, span
        self.spans, self.steps = [each * span for each in shares], steps_in(shares, substeps)
        self.stepper = SplitStepper(plant, self.spans, self.steps, disturbance)

    def __call__(
        self,
        start: Moving,
        commands: Expr,
        conditions: Expr,
        parameters: Expr,
        weights: Expr,
        environment: Expr = None,
    ) -> tuple[Moving, Delivery]:
        """The commands come one after another. Actuators behind a dead time have no state or lag."""
        condition = Condition.unpacked(conditions)
        parts = [
            scalar(self.actuate, each, start.state, start.actuator_output, condition)
            for each in ca.vertsplit(commands, len(self._plant.inputs))
        ]
        acting = parts[0]._replace(held=ca.vcat([each.held for each in parts]))
        if environment is None:
            environment = ca.DM.zeros(self.stepper.layout.sizes.environment)
        burns = self._span * acting.held[self._plant.actuation.pulsed, 0]
        clocked = ca.vertcat(
            *Clocked(start.time, start.state, acting.transient, burns, environment)
        )
        end = self.stepper.sample(clocked, acting.held, parameters, weights)
        time, state, transient, *_ = self.stepper.layout.unpack(end)
        output = acting.motor + transient if self._plant.actuation.lag else transient
        return Moving(time, state, output), acting

    def actuate(self, command: Expr, state: Expr, output: Expr, condition: Condition) -> Delivery:
        return self._plant.actuation.delivered(command, state, output, condition, self._span)


class Sample:
    """Measure, call the controller, wait out the dead times, and drive the plant.

    The plant's numbers are inputs, so one sample serves every plant that has the same `dynamics`.
    """

    def __init__(self, step: ControlStep, disturbance: ca.Function | None, substeps: int) -> None:
        self._plant = plant = step.plant
        self.dead_times, sample_time = step.dead_times, step.method.sample_time
        self.sensor_model = SensorModel(plant, sample_time)
        self.drive = Drive(plant, sample_time, substeps, disturbance, self.dead_times.shares)
        states, inputs = len(plant.states), len(plant.inputs)
        lagging = self.drive.stepper.layout.sizes.transient
        self.record = Layout(
            Record(
                state=states,
                y=len(plant.measurements),
                command=inputs,
                held=inputs * len(self.dead_times.shares),
                transient=lagging,
                refused=1,
                status=1,
                situation=step.known.size,
                signals=step.function.size1_out("signals"),
            )
        )
        self.carried = Layout(
            Carried(
                time=1,
                state=states,
                actuator_output=lagging,
                in_transit=inputs * self.dead_times.oldest,
                sensors=self.sensor_model.memory_size,
                controller=step.memory.size,
            )
        )
        self.shapes = Given(
            parameters=(len(plant.parameters), 1),
            weights=(self.drive.stepper.sample.size1_in(3), 1),
            told=(plant.actuator_count, 1),
            fresh=(1, 1),
            target=(len(plant.default_target), 1),
            target_rate=(len(plant.targets.rates), 1),
            conditions=(len(Condition._fields) * plant.actuator_count, 1),
            noise=(self.sensor_model.noise_size, 1),
            reference=(step.row_width, step.law.horizon + 1),
            environment=(self.drive.stepper.layout.sizes.environment, 1),
            orbit_phase=(max(plant.environment.clock_size - 1, 0), 1),
        )

    def symbols(self) -> Given:
        return Given(*(ca.MX.sym(name, *shape) for name, shape in self.shapes._asdict().items()))

    def arriving(self, command: Expr, in_transit: Expr) -> tuple[Expr, Expr]:
        """What reaches the actuators in each part of this sample, and what is then in transit."""
        queue, count = ca.vertcat(command, in_transit), len(self._plant.inputs)
        arrived = queue[self.dead_times.places(self.dead_times.ages), 0]
        return arrived, queue[: queue.size1() - count, 0]

    def function(self, control: ca.Function) -> ca.Function:
        """(packed Carried, *Given) -> (packed Carried, packed Record), with this step function."""
        packed, given = ca.MX.sym("carried", self.carried.size), self.symbols()
        last = self.carried.unpack(packed)
        present = with_environment(given.parameters, given.environment)
        sensed, y = scalar(self.sensor_model.read, last.sensors, last.state, given.noise, present)
        clock = ca.vertcat(last.time, given.orbit_phase)[: self._plant.environment.clock_size, 0]
        asked = StepInputs(
            last.controller,
            y,
            given.target,
            given.told,
            given.reference,
            given.fresh,
            given.target_rate,
            clock,
        )
        answer = StepOutputs(*control(*asked))
        arrived, in_transit = self.arriving(answer.u, last.in_transit)
        start = Moving(last.time, last.state, last.actuator_output)
        end, acting = self.drive(
            start, arrived, given.conditions, given.parameters, given.weights, given.environment
        )
        carried = Carried(*end, in_transit, sensed, answer.next_memory)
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
        arguments = {"carried": packed} | given._asdict()
        results = {"carried_after": ca.vertcat(*carried), "record": ca.vertcat(*record)}
        return ca.Function("sample", arguments | results, list(arguments), list(results))
