"""Writing a program: arithmetic on SX symbols, between loops and branches.

    total, values = program.variable(), program.table(10)
    with program.procedure("sum"):
        total.value = 0
        with program.loop(10) as k:
            total.value += values[k]

What is read and assigned between two control statements is traced into one kernel. So a symbol
that was read before a control statement cannot be used after it: read it again.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.symbolic.program.statements import (
    Branch,
    Cell,
    Column,
    Kernel,
    Leave,
    Loop,
    Pause,
    Procedure,
    Statement,
)


class Shifted(NamedTuple):
    """A variable plus a whole number, as the index of a table."""

    variable: Variable
    shift: int


class Table:
    """`count` matrices of one form. Zeros, constants and repeats in `like` take no room."""

    def __init__(self, program: Program, count: int, like: int | Expr) -> None:
        like = ca.SX.sym("like", like) if isinstance(like, int) else ca.SX(like)
        self._program, self._sparsity, self.count = program, like.sparsity(), count
        entries, first = like.nonzeros(), dict[int, int]()
        for place, entry in enumerate(entries):
            if not entry.is_constant():
                first.setdefault(entry.element_hash(), place)
        self._stored, self.size = list(first.values()), len(first)
        rows = {key: row for row, key in enumerate(first)}
        fixed = iter(range(self.size, len(entries)))
        self._constants = ca.SX(ca.DM([float(each) for each in entries if each.is_constant()]))
        self._sources = [
            next(fixed) if each.is_constant() else rows[each.element_hash()] for each in entries
        ]
        start = program.allocate(count * self.size)
        self.place = slice(start, start + count * self.size)

    def __getitem__(self, index: int | Variable | Shifted) -> Expr:
        stored = ca.vertcat(self._program.read(self._column(index)), self._constants)
        return ca.SX(self._sparsity, stored[self._sources, 0])

    def __setitem__(self, index: int | Variable | Shifted, value: Expr) -> None:
        if self.size:
            value = ca.SX(value)
            value = ca.repmat(value, *self._sparsity.shape) if value.is_scalar() else value
            entries = ca.project(value, self._sparsity).nz[self._stored]
            self._program.write(self._column(index), ca.vec(entries))

    def _column(self, index: int | Variable | Shifted) -> Column:
        if isinstance(index, int):
            return Column(self.place.start, self.size, self.count, None, index)
        variable, shift = index if isinstance(index, Shifted) else (index, 0)
        return Column(self.place.start, self.size, self.count, variable.place.start, shift)


class Variable(Table):
    """One matrix. A single number may also index a table."""

    def __init__(self, program: Program, like: int | Expr) -> None:
        super().__init__(program, 1, like)

    @property
    def value(self) -> Expr:
        return self[0]

    @value.setter
    def value(self, value: Expr) -> None:
        self[0] = value

    def __add__(self, shift: int) -> Shifted:
        return Shifted(self, shift)


class Program:
    """If it is `metered`, it counts its operations in `work`, and can pause at `quota`."""

    def __init__(self, metered: bool = False) -> None:
        self.size, self.metered = 0, metered
        self.procedures: dict[str, Procedure] = {}
        self._open: list[list[Statement]] = []
        self._reads: dict[Column, Expr] = {}
        self._writes: dict[Column, Expr] = {}
        self.work, self.quota, self._flag = (self.variable() for _ in range(3))

    def allocate(self, size: int) -> int:
        self.size += size
        return self.size - size

    def variable(self, like: int | Expr = 1) -> Variable:
        return Variable(self, like)

    def table(self, count: int, like: int | Expr = 1) -> Table:
        return Table(self, count, like)

    def read(self, column: Column) -> Expr:
        self._require_settled(column)
        if column in self._writes:
            return self._writes[column]
        if column not in self._reads:
            self._reads[column] = ca.SX.sym("cell", column.size)
        return self._reads[column]

    def write(self, column: Column, values: Expr) -> None:
        self._require_settled(column)
        self._writes[column] = values

    def _require_settled(self, column: Column) -> None:
        assert column.counter is None or Column(column.counter, 1) not in self._writes

    def flush(self) -> None:
        """Ends the kernel, so that what it assigned may index a table."""
        reads, writes, self._reads, self._writes = self._reads, self._writes, {}, {}
        if not writes:
            return
        cells = {
            entry.element_hash(): Cell(column, row)
            for column, symbols in reads.items()
            for row, entry in enumerate(symbols.nonzeros())
        }
        results = ca.cse(ca.densify(ca.vcat(list(writes.values()))))
        used = ca.symvar(results)
        function = ca.Function("kernel", [ca.vertcat(ca.SX(0, 1), *used)], [results])
        written = [Cell(column, row) for column in writes for row in range(column.size)]
        metered = self.metered and Column(self.work.place.start, 1) not in reads | writes
        self._open[-1].append(
            Kernel(function, [cells[each.element_hash()] for each in used], written, metered)
        )

    @contextmanager
    def procedure(self, name: str) -> Iterator[Procedure]:
        """Code that a host, or `call`, runs. It exists once, however often it is called."""
        assert name not in self.procedures
        self.flush()
        self.procedures[name] = procedure = Procedure(name, self.allocate(1))
        with self._inside(procedure.body):
            yield procedure

    def call(self, procedure: Procedure) -> None:
        self._add(procedure)

    @contextmanager
    def loop(
        self, most: int, count: Variable | None = None, backwards: bool = False
    ) -> Iterator[Variable]:
        counter = self.variable()
        loop = Loop(counter.place.start, most, count.place.start if count else None, backwards)
        self._add(loop)
        with self._inside(loop.body):
            yield counter

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        self._flag.value = condition
        self._add(branch := Branch(self._flag.place.start))
        with self._inside(branch.body):
            yield

    @contextmanager
    def unmetered(self) -> Iterator[None]:
        """Leaves `work` as it found it."""
        before = self.variable()
        before.value = self.work.value
        self.flush()
        yield
        self.flush()
        self.work.value = before.value

    def leave_if(self, condition: Expr) -> None:
        with self.when(condition):
            self._add(Leave())

    def pause(self) -> None:
        if self.metered:
            self._add(Pause())

    def _add(self, statement: Statement) -> None:
        self.flush()
        self._open[-1].append(statement)

    @contextmanager
    def _inside(self, body: list[Statement]) -> Iterator[None]:
        self._open.append(body)
        yield
        self.flush()
        self._open.pop()
