"""The simulator's own sample on the numbers of one case: its values, and its derivatives."""

from __future__ import annotations

import math
from functools import cached_property

import casadi as ca
import numpy as np

from ctrldesign.analysis.holding import Holding, Load
from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.sample import Carried, Drive, Moving, Record, Sample
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.jacobians import column_by_column
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.realisation import System

_RADIANS_A_STEP = 0.1  # the classical Runge-Kutta method then errs by 1e-7 in a step
_MOST_SUBSTEPS = 4096


class SampleFunctions:
    """Those of one controller's `Sample`, which serve every case with the same disturbance."""

    def __init__(self, step: ControlStep, control: ca.Function, load: Load, substeps: int) -> None:
        self.step, self._load, self.substeps = step, load, substeps
        self.sample = sample = Sample(step, load.function, substeps)
        self.closed = BoundFunction(sample.function(control))
        self._drives: dict[float, tuple[Drive, BoundFunction]] = {}
        self.drive = sample.drive  # over a whole sample, under one command
        if step.dead_times.split_inputs:
            self.drive = Drive(step.plant, step.method.sample_time, substeps, load.function)

    def drive_over(self, share: float) -> tuple[Drive, BoundFunction]:
        """For a part of the sample."""
        if share not in self._drives:
            span, substeps = share * self.step.method.sample_time, math.ceil(share * self.substeps)
            drive = Drive(self.step.plant, span, substeps, self._load.function)
            self._drives[share] = drive, self._bound(drive)
        return self._drives[share]

    def _bound(self, drive: Drive) -> BoundFunction:
        start, given = self._drive_symbols(drive)
        end, _ = drive(start, *given.values())
        arguments = start._asdict() | given
        results = {f"{name}_after": ca.densify(each) for name, each in end._asdict().items()}
        function = ca.Function("drive", arguments | results, list(arguments), list(results))
        return BoundFunction(function)

    def _drive_symbols(self, drive: Drive) -> tuple[Moving, dict[str, ca.MX]]:
        sizes, given = self.sample.carried.sizes, self.sample.symbols()
        start = Moving(*(ca.MX.sym(name, getattr(sizes, name)) for name in Moving._fields))
        return start, {
            "command": ca.MX.sym("command", len(self.step.plant.inputs)),
            "conditions": given.conditions,
            "parameters": given.parameters,
            "weights": ca.MX.sym("weights", drive.stepper.sample.size1_in(3)),
        }

    @cached_property
    def chart(self) -> tuple[ca.Function, ca.Function]:
        """The plant's `displaced` and `difference`."""
        plant = self.step.plant
        state, other = (ca.SX.sym(name, len(plant.states)) for name in ("x", "other"))
        deviation = ca.SX.sym("deviation", len(plant.deviations))
        return (
            ca.Function("displaced", [state, deviation], [plant.displaced(state, deviation)]),
            ca.Function("difference", [state, other], [plant.difference(state, other)]),
        )

    @cached_property
    def drive_jacobian(self) -> BoundFunction:
        """Of the deviations and the actuators' output after a sample, in those and the command."""
        (start, given), (displaced, difference) = self._drive_symbols(self.drive), self.chart
        deviation = ca.MX.sym("deviation", len(self.step.plant.deviations))
        moved = start._replace(state=displaced(start.state, deviation))
        end, _ = self.drive(moved, *given.values())
        after = ca.vertcat(difference(end.state, start.state), end.actuator_output)
        before = ca.vertcat(deviation, start.actuator_output, given["command"])
        arguments = start._asdict() | given | {"deviation": deviation}
        every = ca.DM.eye(before.numel())
        matrix = column_by_column(after, before, list(arguments.values()), every)
        function = ca.Function(
            "jacobian", arguments | {"matrix": matrix}, list(arguments), ["matrix"]
        )
        return BoundFunction(function)

    @cached_property
    def delivery(self) -> ca.Function:
        """The Jacobian of what the actuators give, in the deviations, their output and the command."""
        plant, sizes = self.step.plant, self.sample.carried.sizes
        state, output = ca.SX.sym("x", sizes.state), ca.SX.sym("output", sizes.actuator_output)
        command, deviation = (
            ca.SX.sym("u", len(plant.inputs)),
            ca.SX.sym("e", len(plant.deviations)),
        )
        conditions = ca.SX.sym("conditions", *self.sample.shapes.conditions)
        condition = Condition.unpacked(conditions)
        moved = plant.displaced(state, deviation)
        acting = self.drive.actuate(command, moved, output, condition)
        before = ca.vertcat(deviation, output, command)
        # Reverse mode would multiply by the infinite derivatives of branches that are not taken.
        matrices = [
            ca.jacobian(each, before, {"allow_reverse": False})
            for each in (acting.held, acting.transient, acting.motor)
        ]
        return ca.Function("delivery", [state, output, command, conditions, deviation], matrices)

    @cached_property
    def equations(self) -> ca.Function:
        """(the state and the input, time, parameters) -> the plant's derivative under the load."""
        plant, time = self.step.plant, ca.MX.sym("t")
        both = ca.MX.sym("both", len(plant.states) + len(plant.inputs))
        parameters = ca.MX.sym("parameters", len(plant.parameters))
        state, command = split(both, [len(plant.states), len(plant.inputs)])
        load = self._load.function(time, state) if self._load.function else 0
        derivative = plant.dynamics(time, state, command, load, parameters)
        return ca.Function("equations", [both, time, parameters], [ca.densify(derivative)])

    @cached_property
    def reading(self) -> ca.Function:
        """(state, parameters, deviation) -> what perfect sensors read, and its Jacobian."""
        plant = self.step.plant
        state, parameters = ca.SX.sym("x", len(plant.states)), ca.SX.sym("p", len(plant.parameters))
        deviation = ca.SX.sym("deviation", len(plant.deviations))
        truth = plant.reading(plant.displaced(state, deviation), parameters)
        results = [plant.reading(state, parameters), ca.jacobian(truth, deviation)]
        return ca.Function("reading", [state, parameters, deviation], results)

    @cached_property
    def sensing(self) -> ca.Function:
        """(memory, truth) -> the next memory, and A, B, C and D from the truth to the measurement."""
        model = self.sample.sensor_model
        memory = ca.SX.sym("memory", model.memory_size)
        truth = ca.SX.sym("truth", len(self.step.plant.measurements))
        results = model.sensed(memory, truth, ca.SX.zeros(model.noise_size))
        matrices = [
            ca.jacobian(result, argument, {"allow_reverse": False})
            for result in results
            for argument in (memory, truth)
        ]
        return ca.Function("sensing", [memory, truth], [results[0], *matrices])

    @cached_property
    def dead_time(self) -> System:
        """From the command to the newest that arrives at each actuator within the sample."""
        command = ca.SX.sym("command", len(self.step.plant.inputs))
        queue = ca.SX.sym("in_transit", self.sample.carried.sizes.in_transit)
        arrived, after = self.sample.arriving(command, queue)
        newest = arrived[-command.size1() :]
        pairs = [(after, queue), (after, command), (newest, queue), (newest, command)]
        return System(*(ca.evalf(ca.jacobian(*each)).full() for each in pairs))


class CaseSample:
    """With no noise, and a `reference` that holds the target."""

    def __init__(
        self, functions: SampleFunctions, plant: Plant, holding: Holding, reference: Array
    ) -> None:
        self.functions, self.plant, self.holding = functions, plant, holding
        self.layout, self.sample_time = functions.sample.carried, functions.step.method.sample_time
        self.reference = reference
        uncancelled = holding.condition.bias - holding.believed.bias
        self.condition = holding.condition._replace(
            bias=uncancelled, gain=holding.condition.gain * plant.gains
        )
        self._numbers = {
            "conditions": np.concatenate(self.condition),
            "parameters": plant.parameters,
        }
        self._weights: dict[Drive, Array] = {}
        self._asked = {
            "told": holding.believed.strength,
            "target": holding.target,
            "reference": reference,
        }

    def at_rest(self, state: Array, output: Array, command: Array, memory: Array) -> Carried:
        """With the readings and the commands in transit as after long in this state."""
        sensors = self.functions.sample.sensor_model.initial_memory(
            state, np.zeros, self.plant.parameters
        )
        in_transit = np.resize(command, self.layout.sizes.in_transit)
        return Carried(
            np.array([self.holding.load.time]), state, output, in_transit, sensors, memory
        )

    def step(self, carried: Carried) -> tuple[Carried, Record]:
        own = {"carried": np.concatenate(carried)} | self._weights_of(self.functions.sample.drive)
        given = self._numbers | self._asked | own
        after, record = _evaluated(self.functions.closed, given)
        return self.layout.columns(after), self.functions.sample.record.columns(record)

    def _weights_of(self, drive: Drive) -> dict[str, Array]:
        if drive not in self._weights:
            self._weights[drive] = drive.stepper.weights(self.plant)
        return {"weights": self._weights[drive]}

    def arriving(self, command: Array, in_transit: Array) -> Array:
        """At the actuators, with a row for each part of the sample."""
        arrived, _ = self.functions.sample.arriving(ca.DM(command), ca.DM(in_transit))
        return flat(arrived).reshape(-1, len(command))

    def driven(self, start: Moving, command: Array, share: float = 1.0) -> Moving:
        """The plant after this share of a sample, if this is what arrives at its actuators.

        It goes by a half, a quarter and so on, so a few functions serve every share. The shares
        that a dead time leaves are few and are no such sums, so each has its own.
        """
        part = share if self.functions.step.dead_times.split_inputs else 1.0
        while share:
            if part <= share:
                drive, call = self.functions.drive_over(part)
                own = {"command": command} | self._weights_of(drive)
                start = Moving(*_evaluated(call, self._numbers | start._asdict() | own))
                share -= part
            part /= 2
        return start

    def drive_jacobians(
        self, carried: Carried, command: Array, of_plant: Matrices
    ) -> tuple[Array, Array]:
        """A and B of the plant's deviations and its actuators' output, from the arriving command.

        `of_plant` holds the Jacobians of its own equations, under the load.
        """
        stepping = self.plant.stepping
        if stepping.stiff and not (stepping.period and self.holding.load.reads()):
            matrix = self._of_the_exact_step(carried, command, of_plant)
        else:
            matrix = self.differentiated(carried, command)
        a, b = np.hsplit(matrix, [len(matrix)])
        return a, np.where(self.plant.actuation.commanded, b, 0.0)

    def differentiated(self, carried: Carried, command: Array) -> Array:
        start = Moving(carried.time, carried.state, carried.actuator_output)
        own = {"command": command} | self._weights_of(self.functions.drive)
        given = self._numbers | start._asdict() | own
        (matrix,) = _evaluated(self.functions.drive_jacobian, given)
        return matrix.reshape(
            len(self.plant.deviations) + len(start.actuator_output), -1, order="F"
        )

    def _of_the_exact_step(self, carried: Carried, command: Array, of_plant: Matrices) -> Array:
        """The same for the exponential integrator, whose derivative at rest is a matrix exponential.

        With sixty modes that costs a fiftieth as much.
        """
        plant, (a, b, _, _), size = self.plant, of_plant, len(self.plant.deviations)
        at = carried.state, carried.actuator_output, command, self._numbers["conditions"], 0
        held, transient, motor = (each.full() for each in self.functions.delivery(*at))
        lagging, effect = plant.stepping.discretised(
            *plant.actuation.with_lag(a, b), self.sample_time
        )
        # An actuator's output starts at what is held plus the transient, and tends to what is held.
        output = held[: len(transient)] + transient
        after = lagging @ np.vstack([np.eye(size, held.shape[1]), output]) + effect @ held
        after[size:] += (motor - held[: len(motor)])[: len(transient)]
        return after

    def reading(self, state: Array) -> tuple[Array, Array]:
        """What perfect sensors read, and its Jacobian in the deviations."""
        truth, jacobian = self.functions.reading(state, self.plant.parameters, 0)
        return flat(truth), jacobian.full()

    def sensor_phases(self, carried: Carried) -> list[System]:
        """From the true reading to the measurement, for each sample of the sensors' period."""
        memory, (truth, _), phases = carried.sensors, self.reading(carried.state), []
        for _ in range(self.plant.sensing.period_samples(self.sample_time)):
            memory, *matrices = self.functions.sensing(memory, truth)
            phases.append(System(*(each.full() for each in matrices)))
        return phases

    def displaced(self, carried: Carried, motion: Array) -> Carried:
        """`motion` holds the plant's deviations, and then the changes in the actuators' output."""
        deviation, output = np.split(motion, [len(self.plant.deviations)])
        state = flat(self.functions.chart[0](carried.state, deviation))
        return carried._replace(state=state, actuator_output=carried.actuator_output + output)

    def motion_between(self, carried: Carried, origin: Carried) -> Array:
        """The inverse of `displaced`."""
        deviation = flat(self.functions.chart[1](carried.state, origin.state))
        return np.append(deviation, carried.actuator_output - origin.actuator_output)


def substeps_for(plant: Plant, jacobian: Array, sample_time: float) -> int:
    """Enough to integrate the small motions that have this Jacobian."""
    least = plant.stepping.least_substeps
    if plant.stepping.by_differences or not np.isfinite(jacobian).all():
        return least
    rates = _rates(jacobian)
    fastest = rates[-1]
    if plant.stepping.stiff:  # the integrator is exact for the Jacobian at the plant's own rest
        exact, lag = plant.jacobians()[0], plant.actuation.lag
        fastest = _RADIANS_A_STEP * min(fastest, 1 / lag) if lag else 0.0
        if not np.array_equal(exact, jacobian):
            fastest = max(fastest, abs(rates - _rates(exact)).max(), _rates(jacobian - exact)[-1])
    needed = max(fastest * sample_time / _RADIANS_A_STEP / least, 1.0)
    return min(least * 2 ** math.ceil(math.log2(needed)), _MOST_SUBSTEPS)


def _rates(jacobian: Array) -> Array:
    return np.sort(abs(np.linalg.eigvals(jacobian)))


def _evaluated(call: BoundFunction, given: dict[str, Array]) -> list[Array]:
    for name, value in given.items():
        call.inputs[name][:] = value
    call.evaluate()
    return [each.copy() for each in call.outputs.values()]
