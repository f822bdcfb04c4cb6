"""A stretch of the sampled closed loop as one compiled function."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Array
from ctrldesign.controllers.controller import Controller
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.sample import Given, Sample
from ctrldesign.simulation.split_stepper import SplitStepper
from ctrldesign.symbolic.calls import BoundFunction, over_rows
from ctrldesign.symbolic.native import compiled

STRETCH = 32  # samples in one call; those after a request for a plan are thrown away
_CHANGING = ("fresh", "target", "target_rate", "conditions", "noise", "reference", "environment")


class ClosedLoop:
    """A controller's `Sample`, so many times over."""

    def __init__(
        self, plant: Plant, controller: Controller, disturbance: ca.Function | None, substeps: int
    ) -> None:
        self._plant, self._controller = plant, controller
        self._sample = sample = Sample(controller._control_step, disturbance, substeps)
        self.sensor_model, self.stepper = sample.sensor_model, sample.drive.stepper
        self.record, self.carried = sample.record, sample.carried
        # Twice the steps would share their instants, and could alias the same ripple.
        finer = [2 * each + 1 for each in sample.drive.steps]
        self._finer = SplitStepper(plant, sample.drive.spans, finer, disturbance)
        stretch = self._stretch()
        if not controller._control_step.law.python:
            stretch = compiled(stretch, calls=[controller._function])
        self.call = BoundFunction(stretch)

    def finer_step(self, plant: Plant, starts: Array, held: Array) -> Array:
        """The states a sample after these packed Clocked rows, to measure the integration error."""
        after = over_rows(
            self._finer.sample, starts, held, plant.parameters, self._finer.weights(plant)
        )
        return self._finer.layout.columns(after).state

    def _stretch(self) -> ca.Function:
        """An input that changes has a column for each sample, and the reference has its horizon's too."""
        sample, symbols = self._sample.function(self._controller._function), self._sample.symbols()
        carried = start = ca.MX.sym("carried", self.carried.size)
        announced = ca.MX.sym("announced")
        fixed = {name: getattr(symbols, name) for name in ("parameters", "weights", "orbit_phase")}
        shapes = {name: getattr(self._sample.shapes, name) for name in _CHANGING}
        changing = {
            name: ca.MX.sym(name, rows, STRETCH + width - 1)
            for name, (rows, width) in shapes.items()
        }
        history, records = [], []
        for k in range(STRETCH):
            now = {name: changing[name][:, k : k + width] for name, (_, width) in shapes.items()}
            condition = Condition.unpacked(now["conditions"])
            told = ca.if_else(announced, condition.strength, 1)
            carried, record = sample(carried, *Given(told=told, **fixed, **now))
            history.append(carried)
            records.append(record)
        inputs = {"carried": start, "announced": announced} | fixed | changing
        outputs = {"carried_after": ca.hcat(history), "records": ca.hcat(records)}
        return ca.Function("closed_loop", inputs | outputs, list(inputs), list(outputs))
