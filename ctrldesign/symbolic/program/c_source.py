"""A program as C99. Each procedure is `int name(double *w)`, and returns 1 if it has paused."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache

import casadi as ca

from ctrldesign.symbolic.program.builder import Program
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
    pauses,
    within,
)

_HEAD = """\
#include <math.h>
#ifndef CTRLDESIGN_PROGRAM
#define CTRLDESIGN_PROGRAM
// As fmin and fmax, which compilers do not put in line.
static inline double least(double a, double b) { return b != b ? a : a < b ? a : b; }
static inline double most(double a, double b) { return b != b ? a : a > b ? a : b; }
static inline int column(double k, int last) { return k > 0 ? k < last ? (int)k : last : 0; }
#endif
"""
_FORMS = {
    ca.OP_FMIN: "least({0}, {1})",
    ca.OP_FMAX: "most({0}, {1})",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2 * {0}",
    ca.OP_SIGN: "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    ca.OP_FABS: "fabs({0})",
    ca.OP_CONSTPOW: "pow({0}, {1})",
    ca.OP_NOT: "{0} == 0",
    ca.OP_AND: "{0} != 0 && {1} != 0",
    ca.OP_OR: "{0} != 0 || {1} != 0",
    ca.OP_IF_ELSE_ZERO: "{0} != 0 ? {1} : 0",
}


def source(program: Program, prefix: str, entries: Sequence[str], linkage: str = "") -> str:
    """The procedures named in `entries` get this linkage, and all else is static."""
    statements = list(dict.fromkeys(within([program.procedures[name] for name in entries])))
    kernels = [each for each in statements if isinstance(each, Kernel)]
    names = {kernel: f"{prefix}_kernel{number}" for number, kernel in enumerate(kernels)}
    lines = [_HEAD]
    for kernel, name in names.items():
        counted = (
            [f"w[{program.work.place.start}] += {kernel.operations};"] if kernel.metered else []
        )
        lines += _function(f"static void {name}", [*_kernel(kernel), *counted])
    for each in statements:
        if isinstance(each, Procedure):
            head = f"{linkage if each.name in entries else 'static'} int {prefix}_{each.name}"
            lines += _function(head.strip(), _Procedure(program, each, prefix, names).lines())
    return "\n".join(lines)


def _function(head: str, body: list[str]) -> list[str]:
    return [f"{head}(double *w) {{", *_indented(body), "}", ""]


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _kernel(kernel: Kernel) -> Iterator[str]:
    function, pointers = kernel.function, dict[Column, str]()
    for column, _ in [*kernel.reads, *kernel.writes]:
        if column.counter is not None and column not in pointers:
            pointers[column] = f"p{len(pointers)}"
            number = f"column(w[{column.counter}] + {column.shift}, {column.columns - 1})"
            yield f"double *{pointers[column]} = w + {column.start} + {column.size} * {number};"

    def named(cell: Cell) -> str:
        column, row = cell
        if column.counter is None:
            return f"w[{column.start + column.shift * column.size + row}]"
        return f"{pointers[column]}[{row}]"

    values: dict[int, str] = {}
    read, last = {cell.column.start for cell in kernel.reads}, []
    for k in range(function.n_instructions()):
        operation, given = function.instruction_id(k), function.instruction_input(k)
        result = function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            cell = kernel.writes[result[1]]
            last.append(f"{named(cell)} = {values[given[0]]};")
            if cell.column.start not in read:
                yield last.pop()
        elif operation == ca.OP_CONST:
            values[result[0]] = _number(function.instruction_constant(k))
        else:
            if operation == ca.OP_INPUT:
                text = named(kernel.reads[given[1]])
            else:
                form = _FORMS.get(operation) or _form(operation, len(given))
                text = form.format(*(values[each] for each in given))
            values[result[0]] = f"a{k}"
            yield f"double a{k} = {text};"
    yield from last


@cache
def _form(operation: int, arity: int) -> str:
    """As CasADi prints it, which is C for the functions of libm."""
    given = [ca.SX.sym(name) for name in "xy"[:arity]]
    applied = (ca.SX.unary if arity == 1 else ca.SX.binary)(operation, *given)
    return str(ca.print_operator(applied, ["{0}", "{1}"][:arity]))


def _number(value: float) -> str:
    text = "NAN" if math.isnan(value) else repr(value).replace("inf", "HUGE_VAL")
    return f"({text})" if text.startswith("-") else text


class _Procedure:
    """One that pauses notes the place, and jumps back there when it is called again."""

    def __init__(
        self, program: Program, procedure: Procedure, prefix: str, kernels: dict[Kernel, str]
    ) -> None:
        self._program, self._procedure, self._prefix = program, procedure, prefix
        self._kernels, self._resume, self._places = kernels, f"w[{procedure.resume}]", 0

    def lines(self) -> list[str]:
        body = self._body(self._procedure.body)
        jumps = [f"if ({self._resume} == {k}) goto place{k};" for k in range(1, self._places + 1)]
        reset = [f"{self._resume} = 0;"] if jumps else []
        return [*jumps, *body, *reset, "return 0;"]

    def _body(self, body: Sequence[Statement]) -> list[str]:
        return [line for each in body for line in self._statement(each)]

    def _statement(self, each: Statement) -> list[str]:
        if isinstance(each, Kernel):
            return [f"{self._kernels[each]}(w);"]
        if isinstance(each, Leave):
            return ["break;"]
        if isinstance(each, Branch):
            return [f"if (w[{each.flag}] != 0) {{", *_indented(self._body(each.body)), "}"]
        if isinstance(each, Loop):
            return [f"for ({_steps(each)}) {{", *_indented(self._body(each.body)), "}"]
        if isinstance(each, Procedure) and not pauses(each):
            return [f"{self._prefix}_{each.name}(w);"]
        self._places += 1
        label, stop = f"place{self._places}:", f"{{ {self._resume} = {self._places}; return 1; }}"
        if isinstance(each, Pause):
            work, quota = self._program.work.place.start, self._program.quota.place.start
            return [f"{label} if (w[{work}] >= w[{quota}]) {stop}"]
        return [f"w[{each.resume}] = 0;", f"{label} if ({self._prefix}_{each.name}(w)) {stop}"]


def _steps(loop: Loop) -> str:
    k = f"w[{loop.counter}]"
    count = str(loop.most) if loop.count is None else f"column(w[{loop.count}], {loop.most})"
    if loop.backwards:
        return f"{k} = {count} - 1; {k} >= 0; {k}--"
    return f"{k} = 0; {k} < {count}; {k}++"
