"""A finished controller's step function: its memory at rest, and its derivatives there."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.analysis.holding import Holding
from ctrldesign.arrays import Array, Indices, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.reference_generator import ReferenceGenerator
from ctrldesign.controllers.step_parts import StepInputs, StepOutputs
from ctrldesign.estimation.filter import Rest
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.recent import Recent
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.jacobians import column_by_column
from ctrldesign.symbolic.sparsity import in_the_path
from ctrldesign.synthesis.realisation import System

_NUDGE = 1e-4  # of a signal's size, and of the command's
_NEW_READING = 1e-12  # a star tracker's reading counts as new only if it differs from the last
_REMEMBERED = 4  # for a search that changes the true plant alone


class Phases(NamedTuple):
    """A system for each sample of a period. `places` says where its states lie in a longer vector."""

    systems: list[System]
    places: Indices

    def pruned(self) -> Phases:
        """Without the states that no input reaches, or that reach no output."""
        a, b, c, _ = (
            np.any(np.array(each) != 0, axis=0) for each in zip(*self.systems, strict=True)
        )
        kept = in_the_path(a, b, c)
        systems = [System(a[kept][:, kept], b[kept], c[:, kept], d) for a, b, c, d in self.systems]
        return Phases(systems, self.places[kept])

    def merged(self, copies: Indices, originals: Indices) -> Phases:
        """Without the states at the places `copies`, which always equal those at `originals`."""
        if not len(copies):
            return self
        index = {place: i for i, place in enumerate(self.places.tolist())}
        gone, staying = ([index[place] for place in each.tolist()] for each in (copies, originals))
        kept = ~np.isin(self.places, copies)

        def joined(matrix: Array) -> Array:
            matrix = matrix.copy()
            matrix[:, staying] += matrix[:, gone]
            return matrix[:, kept]

        systems = [System(joined(a[kept]), b[kept], joined(c), d) for a, b, c, d in self.systems]
        return Phases(systems, self.places[kept])


class Linearisation:
    """Exact derivatives where the step is plain arithmetic, and central differences round a solver.

    The last `probes` entries of the memory count as further inputs.
    """

    def __init__(self, step: ControlStep, function: ca.Function, probes: int = 0) -> None:
        self._step, self._call, self._probes = step, BoundFunction(function), probes
        self._of_filters = np.zeros(step.memory.size, dtype=bool)
        for part, place in zip(step.filters, step.filter_memories, strict=True):
            for entries in part.passive:
                self._of_filters[place][entries] = True
        passive = self._of_filters.copy()
        for entries in step.law.passive:
            passive[step.memory.places.law][entries] = True
        self._active = np.flatnonzero(~passive)
        self._settled: dict[object, Array] = {}
        self._found = Recent[Phases](_REMEMBERED)

    def reference(self, state: Array, holding: Holding) -> Array:
        """The rows of a plan that has ended in this state."""
        step = self._step
        if not step.row_width:
            return np.zeros(0)
        situation = Situation(state, holding.target, step.seen_health(holding.believed.strength))
        hold = Plan.hold(step.plant, situation)
        hold = replace(hold, states=state[None, : len(step.plant.model.states)])
        return np.tile(ReferenceGenerator(step).rows(hold, situation)[-1], step.law.horizon + 1)

    def memory_at(self, rest: Rest, y: Array, holding: Holding, reference: Array) -> Array:
        """The memory of a controller that has long believed the plant to be at this `rest`."""
        step, inputs = self._step, self._call.inputs
        self._set(step.memory_at_rest(rest), y, holding, reference)
        for fresh in (1, 0, 0):
            inputs["fresh"][:] = fresh
            self._advance()
        for part, place in zip(step.filters, step.filter_memories, strict=True):
            if part.settled:
                if (key := (part.name, as_key(y))) not in self._settled:
                    self._settled[key] = part.settled(flat(step.plant.sensing.cleaned(ca.DM(y))[0]))
                inputs["memory"][place] = self._settled[key]
        return inputs["memory"].copy()

    def kept_up(self, memory: Array, following: Array, unknown: Indices) -> Array:
        """`memory`, with warm starts and flags as in the `following`. Covariances stay settled."""
        kept = np.where(self._of_filters, memory, following)
        kept[unknown] = memory[unknown]
        return kept

    def phases(self, memory: Array, y: Array, holding: Holding, reference: Array) -> Phases:
        """From y to u, for each sample of the sensors' period, the first of which has a new reading."""
        key = as_key(memory, y, holding.target, holding.believed.strength, reference)
        instant = holding.load.time if self._step.plant.environment.clock_size else None
        return self._found.get((key, instant), lambda: self._phases(memory, y, holding, reference))

    def _phases(self, memory: Array, y: Array, holding: Holding, reference: Array) -> Phases:
        step, count = self._step, len(self._active) - self._probes
        self._set(memory, y, holding, reference)
        navigates = step.method.navigates(step.plant)
        if navigates:
            self._call.inputs["y"][rotations.VECTOR] += _NEW_READING * np.array([1, 2, 3])
        at_a_reading = between_readings = self._jacobian(0, range(count, len(self._active)))
        period = step.plant.sensing.period_samples(step.method.sample_time)
        if navigates and period > 1:
            self._advance()
            reached = np.flatnonzero(at_a_reading[:, : len(self._active)].any(axis=0))
            between_readings = self._jacobian(ATTITUDE.stop, reached)
        first, later = self._system(at_a_reading), self._system(between_readings)
        systems, places = Phases([first, later], self._active[:count]).pruned()
        return Phases([systems[0], *[systems[1]] * (period - 1)], places)

    def _system(self, jacobian: Array) -> System:
        active = len(self._active)
        own = active - self._probes
        inputs = np.r_[active : jacobian.shape[1], own:active]
        memory, command = jacobian[:own], jacobian[active:]
        return System(memory[:, :own], memory[:, inputs], command[:, :own], command[:, inputs])

    def _set(self, memory: Array, y: Array, holding: Holding, reference: Array) -> None:
        inputs = self._call.inputs
        inputs["memory"][:], inputs["y"][:], inputs["reference"][:] = memory, y, reference
        inputs["target"][:], inputs["health"][:] = holding.target, holding.believed.strength
        inputs["clock"][:1] = holding.load.time

    def _advance(self) -> None:
        self._call.evaluate()
        self._call.inputs["memory"][:] = self._call.outputs["next_memory"]

    def _jacobian(self, held: int, reached: Iterable[int]) -> Array:
        """Of (active memory, u) in (active memory, y). The first `held` entries of y repeat the last."""
        count = len(self._active)
        if self._step.has_derivatives:
            given = [
                each.reshape(self._exact.size_in(i), order="F")
                for i, each in enumerate(self._call.inputs.values())
            ]
            matrix = self._exact(*given).full()
            matrix[:, count : count + held] = 0
            return matrix
        matrix = np.zeros(
            (count + len(self._call.outputs["u"]), count + len(self._call.inputs["y"]))
        )
        waiting = list(range(count + held, matrix.shape[1])) + list(reached)
        seen = set(waiting)
        # Only what the measurement reaches is nudged: a flag or a counter must stay whole.
        while waiting:
            column = waiting.pop()
            matrix[:, column] = self._difference(column)
            more = set(np.flatnonzero(matrix[:count, column]).tolist()) - seen
            waiting, seen = waiting + sorted(more), seen | more
        return matrix

    def _difference(self, column: int) -> Array:
        inputs, outputs, count = self._call.inputs, self._call.outputs, len(self._active)
        vector, index = (
            (inputs["memory"], self._active[column])
            if column < count
            else (inputs["y"], column - count)
        )
        value, scale = vector[index], self._step.plant.input_scale
        nudge = _NUDGE * max(abs(value), 1.0)
        for _ in range(6):
            both = []
            for vector[index] in (value + nudge, value - nudge):
                self._call.evaluate()
                both.append(np.append(outputs["next_memory"][self._active], outputs["u"]))
            change = both[0] - both[1]
            excess = abs(change[count:] / scale).max() / _NUDGE
            if excess < 10:
                break
            nudge /= excess
        vector[index] = value
        return change / (2 * nudge)

    @cached_property
    def _exact(self) -> ca.Function:
        if self._step.symbol is ca.MX:
            return self._by_directions()
        given = StepInputs(*self._step.function.sx_in())
        answer, active = StepOutputs(*self._step.function(*given)), self._active.tolist()
        outputs = ca.vertcat(answer.next_memory[active], answer.u)
        inputs = ca.vertcat(given.memory[active], given.y)
        # Reverse mode would multiply by the infinite derivatives of branches that are not taken.
        matrix = ca.jacobian(outputs, inputs, {"allow_reverse": False})
        return ca.Function("jacobian", list(given), [matrix])

    def _by_directions(self) -> ca.Function:
        """The same for a law with large matrices, whose Jacobian as one expression would be huge."""
        given, active = StepInputs(*self._step.function.mx_in()), self._active.tolist()
        answer = StepOutputs(*self._step.function(*given))
        outputs = ca.vertcat(answer.next_memory[active], answer.u)
        inputs = ca.vertcat(given.memory, given.y)
        columns = [*active, *range(given.memory.numel(), inputs.numel())]
        matrix = column_by_column(
            outputs, inputs, list(given), ca.DM.eye(inputs.numel())[:, columns]
        )
        return ca.Function("jacobian", list(given), [matrix])
