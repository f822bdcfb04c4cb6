"""The callable that a design hands over."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ctrldesign.arrays import Array, flat
from ctrldesign.cache.keys import digest
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.on_board_references import references_for
from ctrldesign.controllers.saved_controller import SavedController
from ctrldesign.controllers.step_parts import Status
from ctrldesign.errors import Complaint, DesignError, SpecError
from ctrldesign.guidance.moving_target import MOST_TURN
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.plants.plant import signal_names
from ctrldesign.spec.files import write_whole
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.native import compiled

if TYPE_CHECKING:
    import control

_NEEDS_PLAN = int(Status.NEEDS_PLAN)
_VIOLATED = int(Status.LIMIT_VIOLATED)
_FAILED = int(Status.BAD_MEASUREMENT | Status.SOLVER_FAILED)


class Controller:
    """Call it once every `sample_time`: `u = controller(t, y, target=..., health=...)`.

    `fallbacks` counts the samples since `reset` on which a measurement was unusable, or a solver or
    the planner failed. `limit_violations` counts those on which a state limit could not be held.
    """

    def __init__(self, saved: SavedController) -> None:
        self._saved = saved
        method, plant = saved.controller, saved.plant.build()
        method.check(plant)
        self.method: str = method.method
        self.sample_time: float = method.sample_time
        plant = plant.as_flown(method.sample_time, saved.numbers)
        self._control_step = ControlStep(plant, method, saved.numbers)
        self._python = self._control_step.law.python
        self._function = self._control_step.function
        if not self._python:
            self._function = compiled(self._function)
        self._references = references_for(self._control_step)
        self._step = BoundFunction(self._function)
        inputs = self._step.inputs
        self._rows = inputs["reference"].reshape(self._control_step.law.horizon + 1, -1)
        self._target = _Argument("target", inputs, plant.default_target, plant.targets.checked)
        all_well = np.ones(plant.actuator_count)
        self._health = _Argument("health", inputs, all_well, self._checked_health)
        still = np.zeros(len(plant.targets.rates))
        self._target_rate = _Argument("target_rate", inputs, still, self._checked_rate)
        self.reset()

    def reset(self) -> None:
        """Forgets the plan, the estimates and the counts, as before the first call."""
        self._step.inputs["memory"][:] = self._control_step.initial_memory
        self._step.outputs["situation"][:] = 1
        self._references.reset()
        if self._python:
            self._python.reset()
        self.fallbacks = self.limit_violations = 0

    def __call__(
        self,
        t: float,
        y: ArrayLike,
        target: ArrayLike | None = None,
        health: ArrayLike | None = None,
        target_rate: ArrayLike | None = None,
    ) -> Array:
        """The command to hold from `t` on, always finite and within the limits.

        If the orbit has an epoch, `t` is the time since then.
        `target_rate` is a spacecraft's: in rad/s, in the target's own axes, relative to the
        reference frame.
        """
        step, references = self._step, self._references
        inputs, outputs = step.inputs, step.outputs
        inputs["y"][:] = _vector(y, "y", len(inputs["y"]))
        if inputs["clock"].size:
            inputs["clock"][0] = _time(t)
        self._target.set(target)
        self._health.set(health)
        self._target_rate.set(target_rate)
        if self._rows.size:
            references.fill(self._rows)
        inputs["fresh"][0] = 0
        if self._python:
            self._python.evaluate_at(t, step.evaluate)
        else:
            step.evaluate()
        status, failures = int(outputs["status"][0]), references.failures
        if status & _NEEDS_PLAN:
            references.replan(outputs["situation"], bool(status & Status.IMPROVABLE))
            references.fill(self._rows)
            inputs["fresh"][0] = 1
            step.evaluate()
            status = int(outputs["status"][0])
        inputs["memory"][:] = outputs["next_memory"]
        references.advance(1)
        if status & _FAILED or references.failures > failures:
            self.fallbacks += 1
        if status & _VIOLATED:
            self.limit_violations += 1
        return outputs["u"].copy()

    @property
    def health_estimate(self) -> Array:
        """The health that the last call acted on: as told, or lower where a fault was detected."""
        known = self._control_step.known.columns(self._step.outputs["situation"])
        return self._control_step.wheel_health(known.health.copy())

    @property
    def estimates(self) -> dict[str, float]:
        """What the estimator or the observer believed at the last call, by the name of the truth."""
        channels, values = self._control_step.channels, iter(self._step.outputs["signals"].tolist())
        named = [
            (each.estimates and name, next(values))
            for each in channels
            for name in replace(each, name=each.estimates or "").columns
        ]
        return {name: value for name, value in named if name}

    def state_space(self) -> control.StateSpace:
        """A linear law as a sampled system, from the outputs of `plant.linearize()` to its inputs.

        The sign is that of u = K y. Limits, guidance and anti-windup are left out, and so is
        what a spacecraft's sensors, lag and friction add: the navigation filter and the predictor.
        """
        import control

        plant, matrices = self._control_step.plant, self._control_step.law.realisation
        if matrices is None:
            raise SpecError(
                f'"{self.method}" is not a linear law. Use one such as "lqr" or "hinf".'
            )
        method = self._control_step.method
        if method.estimator_for(plant) or method.predicts_dead_time(plant):
            raise SpecError(
                "an estimator or a dead time's predictor acts before this law, so the law alone is "
                "not what flies. Take the callable, or the exported C."
            )
        inputs, outputs = (
            signal_names(names)[:count]
            for names, count in zip(
                [plant.outputs, plant.inputs], matrices[3].shape[::-1], strict=True
            )
        )
        return control.ss(*matrices, self.sample_time, inputs=inputs, outputs=outputs)

    def plan(
        self,
        state: ArrayLike,
        target: ArrayLike | None = None,
        health: ArrayLike | None = None,
        target_rate: ArrayLike | None = None,
    ) -> Array:
        """The rows of a plan from `state`, one a sample, as the exported C's `follow` takes them."""
        plant = self._control_step.plant
        start = _vector(state, "state", len(plant.states))
        if not self._control_step.row_width:
            raise SpecError("this controller follows no plans. Give it a guidance.", "guidance")
        if not float(plant.sensing.cleaned(plant.measure(ca.DM(start)))[1]):
            raise SpecError("it must be finite, and a quaternion must have length 1.", "state")
        self._target.set(target)
        self._health.set(health)
        self._target_rate.set(target_rate)
        step, inputs = self._control_step, self._step.inputs
        seen_health = step.seen_health(inputs["health"].copy())
        asked = inputs["target"].copy(), seen_health, inputs["target_rate"].copy()
        kept = step.bookkeeping.columns(self._step.inputs["memory"][step.memory.places.bookkeeping])
        last = kept.command[: step.known.sizes.command].copy()
        plan, rows = self._references.planned(replace(Situation(start, *asked), command=last))
        if plan.failure:
            raise DesignError(plan.failure)
        return rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the settings and the designed numbers as JSON, for `load_controller`."""
        write_whole(Path(path), self._saved.as_bytes())

    def __repr__(self) -> str:
        plant = self._control_step.plant
        return (
            f"<{self.method} controller, every {self.sample_time:g} {plant.time_unit}: "
            f"{plant.measurements} -> {plant.inputs}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, in this process or another, starts as after a reset.
        return Controller, (self._saved,)

    @cached_property
    def _identity(self) -> str | None:
        """A digest of all that it is. A law that is Python code has none."""
        if (saved := self._saved).controller.why_not_stored:
            return None
        return digest(saved.plant.as_table(), saved.controller.as_table(), saved.numbers)

    def _checked_health(self, health: Array) -> Array:
        if not ((health >= 0) & (health <= 1)).all():
            cause = f"each entry is from 0 (failed) to 1 (working), not {health.tolist()}."
            raise SpecError(cause, "health")
        return health

    def _checked_rate(self, rate: Array) -> Array:
        if not np.linalg.norm(rate) * self.sample_time <= MOST_TURN:
            most = f"of at most {MOST_TURN:g} rad a sample"
            raise SpecError(
                f"expected a finite rate in rad/s, {most}, not {rate.tolist()}.", "target_rate"
            )
        return rate


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """The controller that `Controller.save` wrote. No design is repeated and no code is read."""
    saved = SavedController.open(Path(path))
    try:
        controller = Controller(saved)
        plant = controller._control_step.plant
        if controller._control_step.row_width:  # some numbers are first used along a plan
            target = flat(plant.target_of(ca.DM(plant.rest_state)))
            rest = Situation(plant.rest_state, target, np.ones(plant.actuator_count))
            controller._references.rows(Plan.hold(plant, rest), rest)
        return controller
    except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
        cause = (
            "the designed numbers do not fit the settings. Design and save the controller again."
        )
        raise SpecError([Complaint(cause, ("numbers",), str(path))]) from None


class _Argument:
    """An optional argument of the call, which is checked only when its value changes."""

    def __init__(
        self, name: str, inputs: dict[str, Array], default: Array, check: Callable[[Array], Array]
    ) -> None:
        self._name, self._slot, self._default, self._check = name, inputs[name], default, check
        self._slot[:] = default
        self._last: bytes | None = None

    def set(self, value: ArrayLike | None) -> None:
        if value is None:
            if self._last is not None:
                self._slot[:], self._last = self._default, None
            return
        if not len(self._slot) and self._name == "target_rate":  # with no wheels, health is empty
            cause = "only a spacecraft's controller takes this. Leave it out, and move `target`."
            raise SpecError(cause, self._name)
        vector = _vector(value, self._name, len(self._slot))
        if (seen := vector.tobytes()) != self._last:
            self._slot[:], self._last = self._check(vector), seen


def _time(value: float) -> float:
    (time,) = _vector(value, "t", 1)
    if not np.isfinite(time):
        raise SpecError(f"expected the seconds since the orbit's epoch, not {time}.", "t")
    return float(time)


def _vector(value: ArrayLike, name: str, size: int) -> Array:
    try:
        vector = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise SpecError(f"expected {size} numbers, not {str(value)[:60]}.", name) from None
    if vector.shape == (size,):
        return vector
    if vector.size != size or size != max(vector.shape, default=1):
        raise SpecError(f"expected {size} numbers, not an array of shape {vector.shape}.", name)
    return vector.ravel()
