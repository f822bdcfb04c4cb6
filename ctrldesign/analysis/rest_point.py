"""A point of the simulator's sample, with the derivatives of its parts there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.holding import Load
from ctrldesign.analysis.linearisation import Linearisation, Phases
from ctrldesign.arrays import Array, Indices
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.sample import Carried
from ctrldesign.synthesis.realisation import System, in_series

REST = "state of rest"


@dataclass(frozen=True)
class NoLoop:
    """Why a case has no linear loop, in physical words. It is no claim of instability."""

    reason: str
    lacks: str = "linearisation"

    @property
    def why(self) -> str:
        return f"the loop has no {self.lacks}: {self.reason}"

    def __str__(self) -> str:
        return f"The loop has no {self.lacks}, and so no poles or margins: {self.reason}."


class RestPoint:
    """The sample takes `carried` to `after`. `fixed_point` moves it until those are the same."""

    def __init__(self, sample: CaseSample, law: Linearisation, carried: Carried) -> None:
        self.sample, self.plant, self._law = sample, sample.plant, law
        after, record = sample.step(carried)
        if len(carried.in_transit):  # at rest, these are all the present command
            carried = carried._replace(
                in_transit=np.resize(record.command, len(carried.in_transit))
            )
            after, record = sample.step(carried)
        self.carried, self.after, self.record = carried, after, record
        self.state, self.command = carried.state, record.command
        self.trim = record.held[: len(record.command)]

    def moved(self, motion: Array, unknown: Phases, change: Array) -> RestPoint:
        """With this `change` in the states of `unknown`, which is the controller at some point."""
        moved = self.sample.displaced(self.carried, motion)
        memory = self._law.kept_up(moved.controller, self.after.controller, unknown.places)
        memory[unknown.places] += change
        carried = self.sample.at_rest(moved.state, moved.actuator_output, self.command, memory)
        return RestPoint(self.sample, self._law, carried)

    @cached_property
    def drive(self) -> tuple[Array, Array]:
        return self.sample.drive_jacobians(self.carried, self.command, self.jacobians)

    @cached_property
    def controller(self) -> Phases:
        """From the measurement, and then the probes, to the command."""
        memory, sample = self.carried.controller, self.sample
        return self._law.phases(memory, self.record.y, sample.holding, sample.reference)

    @cached_property
    def feedback(self) -> Phases:
        """The sensors, the controller and the dead times' whole samples, in series.

        Its places are in a packed Carried.
        """
        sample, (laws, memory) = self.sample, self.controller
        probes = laws[0].d.shape[1] - len(self.record.y)
        systems = [
            in_series(in_series(_beside(sensors, probes), law), sample.functions.dead_time)
            for sensors, law in zip(sample.sensor_phases(self.carried), laws, strict=True)
        ]
        every, places = np.arange(sample.layout.size), sample.layout.places
        joined = np.concatenate(
            [every[places.sensors], every[places.controller][memory], every[places.in_transit]]
        )
        return Phases(systems, joined).merged(*self.copies).pruned()

    @cached_property
    def copies(self) -> tuple[Indices, Indices]:
        """The places of the commands in transit that the controller remembers too, and its own."""
        step, places = self.sample.functions.step, self.sample.layout.places
        every, count = np.arange(self.sample.layout.size), len(self.command)
        own = every[places.controller]
        kept, parts = own[step.memory.places.bookkeeping], step.bookkeeping.places
        remembered = np.append(kept[parts.command], kept[parts.earlier])
        in_transit = every[places.in_transit]
        waits = step.dead_times.waits if step.holds_back else np.zeros(count, int)
        indices = np.arange(len(in_transit)) + count * np.resize(waits, len(in_transit))
        originals = np.append(remembered, -1)[np.minimum(indices, len(remembered))]
        is_state = np.isin(originals, own[self.controller.places])
        return in_transit[is_state], originals[is_state]

    @cached_property
    def offset(self) -> float:
        """The error from the target."""
        return float(self.plant.error(ca.DM(self.state), ca.DM(self.sample.holding.target)))

    @property
    def live(self) -> NDArray[np.bool_]:
        """For each input, whether a law commands it and it works."""
        live = self.plant.actuation.commanded.copy()
        live[: self.plant.actuator_count] &= self.sample.holding.health > 0
        return live

    @property
    def is_finite(self) -> bool:
        laws = [matrix for each in self.controller.systems[:2] for matrix in each]
        return all(np.isfinite(each).all() for each in [self.after.state, *self.drive, *laws])

    @property
    def disturbance(self) -> ca.Function | None:
        """As a function of the state."""
        load, state = self.sample.holding.load, ca.SX.sym("x", len(self.state))
        return ca.Function("load", [state], [load.at(state)]) if load.function else None

    @cached_property
    def jacobians(self) -> Matrices:
        """The plant's own, in continuous time, under the load."""
        return loaded_jacobians(self.plant, self.sample.holding.load, self.state, self.trim)


def loaded_jacobians(plant: Plant, load: Load, state: Array, command: Array) -> Matrices:
    if load.function is None:
        return plant.jacobians_at(state, command)
    deviation = ca.SX.sym("deviation", len(plant.deviations))
    value = load.at(plant.displaced(ca.DM(state), deviation))
    both = ca.Function("load", [deviation], [value, ca.jacobian(value, deviation)])
    steady, stiffness = (each.full() for each in both(0))
    a, b, e, c = plant.jacobians_at(state, command, steady)
    return a + e @ stiffness, b, e, c


def _beside(system: System, count: int) -> System:
    """With so many further inputs, which pass straight through."""
    a, b, c, d = system
    return System(
        a,
        np.pad(b, [(0, 0), (0, count)]),
        np.pad(c, [(0, count), (0, 0)]),
        block_diag(d, np.eye(count)),
    )
