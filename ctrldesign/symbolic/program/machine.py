"""A program with a work space of its own, run as machine code or stepped through by Python."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Generator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.symbolic.program.builder import Program, Table
from ctrldesign.symbolic.program.statements import (
    Branch,
    Cell,
    Kernel,
    Leave,
    Loop,
    Procedure,
    Statement,
)

_Indices = NDArray[np.intp]
_Steps = Generator[None, None, bool]  # it yields at a pause, and returns whether it left a loop


class Machine:
    """`library` holds the program's C, compiled with the prefix "program"."""

    def __init__(self, program: Program, library: ctypes.CDLL | None = None) -> None:
        self._program, self.space = program, np.zeros(program.size)
        self._cells = self.space.data
        self._kernels: dict[Kernel, Callable[[], None]] = {}
        self._paused: dict[str, _Steps] = {}
        self._compiled: dict[str, Callable[[], int]] = {}
        address = ctypes.c_void_p(self.space.ctypes.data)
        for name in program.procedures:
            if entry := getattr(library, f"program_{name}", None):
                self._compiled[name] = partial(entry, address)

    def __getitem__(self, table: Table) -> Array:
        """A view of its numbers."""
        return self.space[table.place]

    def run(self, name: str) -> bool:
        """Runs a procedure from its start, and says whether it has paused."""
        self.space[self._program.procedures[name].resume] = 0
        self._paused.pop(name, None)
        return self.resume(name)

    def resume(self, name: str) -> bool:
        if name in self._compiled:
            return bool(self._compiled[name]())
        steps = self._paused.pop(name, None) or self._steps(self._program.procedures[name].body)
        for _ in steps:
            self._paused[name] = steps
            return True
        return False

    def _steps(self, body: Sequence[Statement]) -> _Steps:
        cells, program = self._cells, self._program
        for each in body:
            if isinstance(each, Kernel):
                if each not in self._kernels:
                    self._kernels[each] = _bound(each, self.space, program)
                self._kernels[each]()
            elif isinstance(each, Loop):
                count = each.most if each.count is None else _column(cells[each.count], each.most)
                for k in range(count)[:: -1 if each.backwards else 1]:
                    self.space[each.counter] = k
                    if (yield from self._steps(each.body)):
                        break
            elif isinstance(each, Branch):
                if cells[each.flag] and (yield from self._steps(each.body)):
                    return True
            elif isinstance(each, Procedure):
                yield from self._steps(each.body)
            elif isinstance(each, Leave):
                return True
            else:
                while cells[program.work.place.start] >= cells[program.quota.place.start]:
                    yield
        return False


def _column(number: float, last: int) -> int:
    return int(min(number, last)) if number > 0 else 0


def _bound(kernel: Kernel, space: Array, program: Program) -> Callable[[], None]:
    """Gathers a kernel's cells, evaluates it and scatters its results."""
    buffer, evaluate = kernel.function.buffer()
    given, results = np.zeros(len(kernel.reads)), np.zeros(len(kernel.writes))
    buffer.set_arg(0, given.data)
    buffer.set_res(0, results.data)
    indices = {cell.column.counter for cell in [*kernel.reads, *kernel.writes]}
    counters = sorted(each for each in indices if each is not None)
    reads, writes = _Addresses(kernel.reads), _Addresses(kernel.writes)
    cells, known = space.data, dict[object, tuple[_Indices, _Indices]]()
    work = program.work.place.start
    operations = kernel.operations if kernel.metered else 0

    def run(_: object = buffer) -> None:  # the buffer must live as long as `evaluate`
        key = cells[counters[0]] if len(counters) == 1 else tuple([cells[k] for k in counters])
        if key not in known:
            if len(known) > 5000:
                known.clear()
            known[key] = reads.at(space), writes.at(space)
        gathered, scattered = known[key]
        given[:] = space[gathered]
        evaluate()
        space[scattered] = results
        if operations:
            space[work] += operations

    return run


class _Addresses:
    def __init__(self, cells: Sequence[Cell]) -> None:
        rows = [
            (start + row, size, count - 1, index or 0, index is not None, shift)
            for (start, size, count, index, shift), row in cells
        ]
        self._parts = np.array(rows, dtype=int).reshape(-1, 6).T

    def at(self, space: Array) -> _Indices:
        first, size, last, index, indexed, shift = self._parts
        number = np.fmin(np.fmax(np.where(indexed, space[index], 0) + shift, 0), last)
        return first + size * number.astype(int)
