"""Inputs that are held over intervals of any length, within a program."""

from __future__ import annotations

from contextlib import AbstractContextManager

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.program.builder import Program, Variable


class Knots:
    """`inputs[k]` is held for `spans[k]`, for each k below `count`."""

    def __init__(self, program: Program, most: int, inputs: int) -> None:
        self._program, self.most, self.count = program, most, program.variable()
        self.spans, self.inputs = program.table(most), program.table(most, inputs)

    def each(self, backwards: bool = False) -> AbstractContextManager[Variable]:
        return self._program.loop(self.most, self.count, backwards)

    def copy(self, source: Knots) -> None:
        self.count.value = source.count.value
        with self.each() as k:
            self.spans[k], self.inputs[k] = source.spans[k], source.inputs[k]

    def time_at(self, position: Variable, result: Variable) -> None:
        """The time at which so many intervals, or parts of one, have passed."""
        result.value = 0
        with self.each() as k:
            result.value += self.spans[k] * clip(position.value - k.value, 0, 1)

    def average(self, source: Knots, start: Variable, pace: Variable) -> None:
        """Sets the inputs to the means of the source's, which runs from `start` at `pace`."""
        begun, passed = self._program.variable(), self._program.variable()
        begun.value = start.value
        with self.each() as j:
            self.inputs[j] = passed.value = 0
            with source.each() as k:
                length: Expr = pace.value * self.spans[j]
                end = ca.fmin(begun.value + length, passed.value + source.spans[k])
                shared = ca.fmax(end - ca.fmax(begun.value, passed.value), 0)
                self.inputs[j] += source.inputs[k] * shared / length
                passed.value += source.spans[k]
            begun.value += pace.value * self.spans[j]
