"""A finished controller's own sample function, linearised at rest on a target."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ctrldesign.analysis.rest_point import RestPoint
from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.reference_generator import ReferenceGenerator
from ctrldesign.controllers.step_parts import StepInputs, StepOutputs
from ctrldesign.estimation.filter import Rest
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.sparsity import downstream, upstream
from ctrldesign.synthesis.realisation import System

_NUDGE = 1e-4  # of a signal's size, and of the command's
_NEW_READING = 1e-12  # a star tracker's reading counts as new only if it differs from the last


class Linearisation:
    """Exact derivatives where the step is plain arithmetic, and central differences round a solver."""

    def __init__(self, step: ControlStep, function: ca.Function) -> None:
        self._step, self._call = step, BoundFunction(function)
        passive = np.zeros(step.memory.size, dtype=bool)
        listed = [step.law.passive, *(part.passive for part in step.filters)]
        for own, place in zip(listed, [step.memory.places.law, *step.filter_memories], strict=True):
            for entries in own:
                passive[place][entries] = True
        self._active = np.flatnonzero(~passive)
        self._settled: dict[object, Array] = {}

    def phases(self, believed: RestPoint, probes: int = 0) -> list[System]:
        """From y to u, for each sample of the sensors' period.

        The plant of `believed` has the parameters that the controller has come to take.
        The last `probes` entries of the memory count as further inputs.
        """
        step, inputs, plant = self._step, self._call.inputs, self._step.plant
        state, target, health = believed.state, believed.target, believed.told
        y = flat(believed.plant.measure(ca.DM(state)))
        rest = Rest(state, believed.trim, believed.plant.parameters)
        inputs["memory"][:], inputs["y"][:] = step.memory_at_rest(rest), y
        inputs["target"][:], inputs["health"][:] = target, health
        if step.row_width:
            hold = Plan.hold(plant, situation := Situation(state, target, health))
            hold = replace(hold, states=state[None, : len(plant.model.states)])
            rows = inputs["reference"].reshape(-1, step.row_width)
            rows[:] = ReferenceGenerator(step).rows(hold, situation)[-1]
        for fresh in (1, 0, 0):
            inputs["fresh"][:] = fresh
            self._advance()
        for part, place in zip(step.filters, step.filter_memories, strict=True):
            if part.settled:
                if (key := as_key(y)) not in self._settled:
                    self._settled[key] = part.settled(flat(plant.sensing.cleaned(ca.DM(y))[0]))
                inputs["memory"][place] = self._settled[key]
        if plant.sensing.is_instrumented:
            inputs["y"][rotations.VECTOR] += _NEW_READING * np.array([1, 2, 3])
        found = [self._jacobian(0, range(len(self._active) - probes, len(self._active)))]
        period = plant.sensing.period_samples(step.method.sample_time)
        if period > 1:
            self._advance()
            found.append(
                self._jacobian(
                    ATTITUDE.stop, np.flatnonzero(found[0][:, : len(self._active)].any(axis=0))
                )
            )
        systems = self._pruned(found, probes)
        at_a_reading, *between_readings = systems
        return [at_a_reading, *between_readings * (period - 1)]

    def _advance(self) -> None:
        self._call.evaluate()
        self._call.inputs["memory"][:] = self._call.outputs["next_memory"]

    def _jacobian(self, held: int, reached: Iterable[int]) -> Array:
        """Of (active memory, u) in (active memory, y). The first `held` entries of y repeat the last."""
        count = len(self._active)
        if self._step.symbol is ca.SX:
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
        given = StepInputs(*self._step.function.sx_in())
        answer, active = StepOutputs(*self._step.function(*given)), self._active.tolist()
        outputs = ca.vertcat(answer.next_memory[active], answer.u)
        inputs = ca.vertcat(given.memory[active], given.y)
        # Reverse mode would multiply by the infinite derivatives of branches that are not taken.
        matrix = ca.jacobian(outputs, inputs, {"allow_reverse": False})
        return ca.Function("jacobian", list(given), [matrix])

    def _pruned(self, jacobians: list[Array], probes: int) -> list[System]:
        """Without the memory that no measurement reaches, or that reaches no command."""
        count = len(self._active) - probes
        linked = np.any([each != 0 for each in jacobians], axis=0)
        within, commands = linked[:count, :count], slice(len(self._active), None)
        reached = downstream(within, linked[:count, count:].any(axis=1))
        seen = upstream(within, linked[commands, :count].any(axis=0))
        kept = np.flatnonzero(reached & seen)
        inputs = np.r_[len(self._active) : linked.shape[1], count : len(self._active)]
        return [
            System(
                each[np.ix_(kept, kept)],
                each[np.ix_(kept, inputs)],
                each[commands, kept],
                each[commands][:, inputs],
            )
            for each in jacobians
        ]
