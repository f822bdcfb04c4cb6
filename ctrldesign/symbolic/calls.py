"""Calling a CasADi function on NumPy arrays without its conversion overhead."""

import threading
from functools import lru_cache

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.symbolic.native import compiled

_USES_BEFORE_COMPILING = 200
_ROWS = 5000  # in one call: binding costs more than evaluating, and grows with the rows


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
    count, size = len(arguments[0]), min(len(arguments[0]), _ROWS)
    shared = tuple(np.ndim(each) < 2 for each in arguments)
    mapped = _mapped(function, size, shared, threading.get_ident())
    slots, (result, *_) = list(mapped.inputs.values()), mapped.outputs.values()
    found = np.empty((count, len(result) // size))
    for start in range(0, count, size):
        rows = slice(min(start, count - size), start + size)  # the last call repeats some
        for slot, argument, is_shared in zip(slots, arguments, shared, strict=True):
            if is_shared:
                slot[:] = argument
            else:
                slot.reshape(size, -1)[:] = argument[rows] if len(argument) > 1 else argument
        mapped.evaluate()
        found[rows] = result.reshape(size, -1)
    return found


@lru_cache(maxsize=32)
def _mapped(
    function: ca.Function, size: int, shared: tuple[bool, ...], thread: int
) -> BoundFunction:
    return BoundFunction(function.map(size, list(shared), [False] * function.n_out()))


class Hot:
    """A function that is compiled once it has been asked for so often that compiling pays."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._uses = function, 0

    def __call__(self) -> ca.Function:
        self._uses += 1
        if self._uses == _USES_BEFORE_COMPILING:
            self._function = compiled(self._function)
        return self._function
