"""Calling a CasADi function on NumPy arrays without its conversion overhead."""

import threading
from functools import lru_cache

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.symbolic.native import compiled

_USES_BEFORE_COMPILING = 200
_KEPT_ROWS = 5000  # binding costs more than a short evaluation, and less than a long one


class BoundFunction:
    """A function bound to arrays: fill `inputs` in place, call `evaluate`, read `outputs`.

    A matrix is held flat in column order, so one column a sample is one row a sample in NumPy.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self.evaluate = function.buffer()
        self.inputs: dict[str, Array] = {}
        self.outputs: dict[str, Array] = {}
        for index, name in enumerate(function.name_in()):
            self.inputs[name] = np.zeros(function.nnz_in(index))
            self._buffer.set_arg(index, self.inputs[name].data)
        for index, name in enumerate(function.name_out()):
            self.outputs[name] = np.zeros(function.nnz_out(index))
            self._buffer.set_res(index, self.outputs[name].data)


def over_rows(function: ca.Function, *arguments: Array) -> Array:
    """The function's first output for each row of the first argument. A vector is repeated."""
    count = len(arguments[0])
    mapped = (
        _mapped(function, count, threading.get_ident())
        if count <= _KEPT_ROWS
        else BoundFunction(function.map(count))
    )
    for slot, argument in zip(mapped.inputs.values(), arguments, strict=True):
        slot.reshape(count, -1)[:] = argument
    mapped.evaluate()
    return next(iter(mapped.outputs.values())).reshape(count, -1).copy()


@lru_cache(maxsize=32)
def _mapped(function: ca.Function, count: int, thread: int) -> BoundFunction:
    return BoundFunction(function.map(count))


class Hot:
    """A function that is compiled once it has been asked for so often that compiling pays."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._uses = function, 0

    def __call__(self) -> ca.Function:
        self._uses += 1
        if self._uses == _USES_BEFORE_COMPILING:
            self._function = compiled(self._function)
        return self._function
