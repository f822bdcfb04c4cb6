"""Calling a CasADi function on NumPy arrays without its conversion overhead."""

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array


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
    mapped = BoundFunction(function.map(count))
    for slot, argument in zip(mapped.inputs.values(), arguments, strict=True):
        slot.reshape(count, -1)[:] = argument
    mapped.evaluate()
    return next(iter(mapped.outputs.values())).reshape(count, -1)
