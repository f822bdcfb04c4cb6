"""What `pid` and `linear` share: a law from the control errors to the effort, flown as written."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, Indices, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import AddedStage
from ctrldesign.methods.base.law import Law, LawInput, LawOutput, Reference
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.base.tracking import SETTLING
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Flag
from ctrldesign.symbolic.sparsity import in_the_path
from ctrldesign.synthesis.effort_response import EffortResponse
from ctrldesign.synthesis.frequency_response import Response
from ctrldesign.synthesis.realisation import System

_HOLDS = 1e-6  # of a command: a memory that gives it less nearly than this does not hold it
_DECADES = 7  # below the Nyquist frequency, within which a crossover is sought


class Sensed(NamedTuple):
    """One sample, as a compensator sees it."""

    errors: Expr  # `Effort.control_errors`
    target: Expr  # from which they are taken
    planned: Expr  # the command that is fed forward
    now: LawInput


class Compensator(NamedTuple):
    """`step` maps (memory, sample) to the effort and the next memory. The memory starts at zero."""

    step: Callable[[Expr, Sensed], tuple[Expr, Expr]]
    memory_size: int
    adds: Sequence[AddedStage] = ()


class AsWritten(Method):
    feedforward: Flag = False
    """Adds the model's trim, wheel friction, and torque to hold or follow the target. A `guidance`
    turns it on."""

    plant_kinds: ClassVar[tuple[str, ...] | None] = None
    needs_wheels_or_torquers: ClassVar[bool] = False
    reads_state: ClassVar[bool] = False
    predicts_by_default: ClassVar[bool] = False
    has_default_bandwidth: ClassVar[bool] = False

    @abstractmethod
    def compensator(self, plant: Plant, numbers: Designed) -> Compensator: ...

    @property
    def feeds_forward(self) -> bool:
        return self.feedforward or self.guidance.plans

    def check(self, plant: Plant) -> None:
        super().check(plant)
        unread = [name for name in plant.targets.tracked if name not in plant.measurements]
        if unread and not self.estimator_for(plant):
            raise SpecError(
                f'the plant tracks "{unread[0]}", which no sensor reads. Track a measured output, '
                'or add estimator = "ekf".',
                "method",
            )

    def law(self, plant: Plant, numbers: Designed) -> Law:
        compensator, model = self.compensator(plant, numbers), plant.model

        def step(memory: Expr, now: LawInput) -> LawOutput:
            target, rate, planned = now.target, now.target_rate, ca.DM.zeros(plant.actuator_count)
            if self.feeds_forward:
                reference = now.reference.states[:, 0]
                target, rate = model.target_of(reference), model.targets.rate_of(reference)
                planned = now.reference.commands[: plant.actuator_count, 0]
            errors = plant.effort.control_errors(now.state, now.measurement, target, rate)
            effort, kept = compensator.step(memory, Sensed(errors, target, planned, now))
            return LawOutput(planned, kept, effort=effort)

        law = Law(
            step,
            np.zeros(compensator.memory_size),
            needs_reference=self.feeds_forward,
            adds=compensator.adds,
        )
        whole = _linearised(plant, law)
        realisation = _without_idle_states(whole)
        return replace(
            law,
            realisation=realisation,
            memory_holding=None if self.feeds_forward else lambda held: _holding(whole, held),
            settling_time=self._settling_time(plant, realisation),
        )

    def _settling_time(self, plant: Plant, law: System) -> float:
        """Some time constants of the slowest loop. Only a plan's arrival is judged by it."""
        if not self.guidance.plans:
            return 0.0
        grid = np.pi / self.sample_time * np.logspace(-_DECADES, 0, 10 * _DECADES)
        gains = Response(law, self.sample_time).at(grid) if len(law.a) else law.d
        loops = gains @ EffortResponse(plant, self.sample_time).to_outputs(grid)
        above = (abs(np.linalg.eigvals(loops)) > 1).sum(axis=1)
        return float(SETTLING / grid[above == above.max()][-1])


def _linearised(plant: Plant, law: Law) -> System:
    """From the outputs of `plant.linearize()` to the commands, once it has started at rest."""
    model, rest = plant.model, ca.DM(plant.rest_state)
    memory, y = ca.SX.sym("memory", len(law.memory)), ca.SX.sym("y", len(plant.measurements))
    health = ca.SX.ones(plant.actuator_count)
    now = LawInput(
        measurement=y,
        state=plant.sensing.state_from(y)[: len(model.states)],
        target=plant.target_of(rest),
        health=health,
        last_command=ca.DM.zeros(len(plant.inputs)),
        restarted=0,
        reference=Reference(ca.DM(model.rest_state), ca.DM.zeros(len(model.inputs)), 0, 0),
        target_rate=ca.DM.zeros(len(plant.targets.rates)),
    )
    answer = law.step(memory, now)
    results = ca.SX(answer.memory), plant.effort.shared(ca.SX(answer.effort), health)
    jacobians = [ca.jacobian(each, by) for each in results for by in (memory, y)]
    function = ca.Function("linearised", [memory, y], [results[0], *jacobians])
    reading = plant.measure(rest)
    started, *_ = function(law.memory, reading)
    a, b, c, d = (each.full() for each in function(flat(started), reading)[1:])
    per_output = plant.sensing.measurement_per_output()
    return System(a, b @ per_output, c, d @ per_output)


def _active(system: System) -> Indices:
    return np.flatnonzero(in_the_path(system.a, system.b, system.c))


def _without_idle_states(system: System) -> System:
    kept = np.eye(len(system.a))[_active(system)]
    return system.transformed(kept, kept.T)


def _holding(system: System, command: Array) -> Array:
    """The memory that gives this command for ever with no error, or zero if it has no integrators."""
    memory, (a, _, c, _) = np.zeros(len(system.a)), _without_idle_states(system)
    if not (command.any() and len(a)):
        return memory
    equations = np.vstack([a - np.eye(len(a)), c])
    wanted = np.append(np.zeros(len(a)), command[: len(c)])
    state = np.linalg.lstsq(equations, wanted)[0]
    if np.linalg.norm(equations @ state - wanted) < _HOLDS * np.linalg.norm(wanted):
        memory[_active(system)] = state
    return memory


def stepped(system: System, state: Expr, inputs: Expr) -> tuple[Expr, Expr]:
    """The output and the next state of a sampled system."""
    a, b, c, d = (ca.sparsify(ca.DM(each)) for each in system)
    if not len(system.a):
        return d @ inputs, state
    return c @ state + d @ inputs, a @ state + b @ inputs
