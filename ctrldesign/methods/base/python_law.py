"""A user's Python function as a node of the step function."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError

_LONGEST_MESSAGE = 300


class LawFailure(NamedTuple):
    sample: int
    message: str
    cause: Exception | SystemExit | None = None


class PythonLaw(ca.Callback):
    """(y, target, health) -> u. It must be evaluated once for each sample, and in order.

    Once the function has failed it is called no more, and the answer is NaN until the next `reset`.
    """

    def __init__(
        self, law: Callable[..., Any], sizes: Mapping[str, int], inputs: int, sample_time: float
    ) -> None:
        super().__init__()
        self._law, self._inputs, self._sample_time = law, inputs, sample_time
        self._sizes = [sizes["y"], sizes["target"], sizes["health"]]
        self._interrupt: BaseException | None = None
        self._sample = 0
        self._time: float | None = None  # of the next call, if the caller keeps the clock
        self.samples_left = np.inf  # the simulator steps on beyond the end of a run
        self.failure: LawFailure | None = None
        self.construct("python_law", {})

    def reset(self) -> None:
        self._sample, self._time, self.samples_left, self.failure = 0, None, np.inf, None
        if callable(reset := getattr(self._law, "reset", None)):
            try:
                reset()
            except (Exception, SystemExit) as error:
                self.failure = LawFailure(0, f"the law's reset() {_raised(error)}", error)

    def evaluate_at(self, time: float, step: Callable[[], None]) -> None:
        """One `step` for a caller who keeps the clock. Raises SpecError if the function fails."""
        self._time = time
        step()
        self.reraise_interrupt()
        failure, self.failure = self.failure, None
        if failure:
            raise SpecError(f"{failure.message}.", "law") from failure.cause

    def reraise_interrupt(self) -> None:
        """CasADi would turn a Ctrl-C within the function into an error of its own."""
        interrupt, self._interrupt = self._interrupt, None
        if interrupt:
            raise interrupt

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            y, target, health = (np.frombuffer(each).copy() for each in arguments)
            command = np.frombuffer(results[0])
            command[:] = np.nan
            is_stopped = self.failure or self._interrupt or self.samples_left <= 0
            if np.isfinite(y).all() and not is_stopped:
                command[:] = self._command(y, target, health)
            self._sample, self.samples_left = self._sample + 1, self.samples_left - 1
        except KeyboardInterrupt as interrupt:
            self._interrupt = interrupt
        return 0

    def _command(self, y: Array, target: Array, health: Array) -> Array | float:
        time = self._sample * self._sample_time if self._time is None else self._time
        try:
            answer = self._law(time, y, target, health)
            if not (fault := _fault_of(answer, self._inputs)):
                return np.asarray(answer, dtype=float).ravel()
            self.failure = LawFailure(self._sample, f"at t = {time:.6g}, the law {fault}")
        except (Exception, SystemExit) as error:
            message = f"at t = {time:.6g}, the law {_raised(error)}"
            self.failure = LawFailure(self._sample, message, error)
        return np.nan


def _fault_of(answer: Any, count: int) -> str:
    """What is wrong with an answer, if anything."""
    wanted = f"It must return one real number for each of the plant's inputs, {count} in all"
    try:
        values = np.asarray(answer)
    except ValueError:
        return f"returned rows of different lengths. {wanted}"
    if values.dtype.kind not in "fiu":
        return f"returned {_short(repr(answer))}. {wanted}"
    if values.size != count or max(values.shape, default=1) != count:
        return f"returned an array of shape {values.shape}. {wanted}"
    if not np.isfinite(values).all():
        return f"returned NaN or infinity: {_short(str(values.ravel().tolist()))}"
    return ""


def _raised(error: BaseException) -> str:
    """With the line of the user's own function at which it did."""
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    place = "".join(f" ({Path(each.filename).name}, line {each.lineno})" for each in frames)
    said = traceback.format_exception_only(error)[-1]
    return f"raised {_short(said)}{place}"


def _short(text: str) -> str:
    one_line = " ".join(text.encode(errors="replace").decode().split())
    return one_line[:_LONGEST_MESSAGE].rstrip(".")
