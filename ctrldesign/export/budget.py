"""What an exported controller asks of a flight computer, worked out with no compiler.

The memory is exact to within padding. Flash and stack are estimates from above for gcc at -O2 on a
32-bit Arm with a double-precision unit, which a test holds against a real build.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from ctrldesign.export.c_code import Source, data
from ctrldesign.export.recorded_runs import RecordedRuns
from ctrldesign.guidance.on_board.program import ENTRIES
from ctrldesign.symbolic.casadi_text import table_entries
from ctrldesign.symbolic.program.embedded import embedded_in
from ctrldesign.symbolic.program.statements import (
    Kernel,
    Procedure,
    longest_without_pause,
    most_operations,
    within,
)

_DOUBLE = 8
_BYTES_AN_OPERATION = 11  # of flash, in CasADi's long functions, which spill to the stack
_BYTES_IN_A_KERNEL = 7
_BYTES_A_CALL = 60  # of flash
_LIBM = 24_000  # bytes of flash that the maths library takes
_SCALARS = 14  # the struct's counters, flags and clock, in doubles
_FRAMES = 1500  # bytes of stack, of the calls that lead to a kernel and of libm


class Budget(NamedTuple):
    flash: int
    memory: int
    stack: int
    law_operations: int  # in one step, at most
    planner_operations: int


def budget(source: Source, recorded: RecordedRuns) -> Budget:
    sizes, step = source.sizes, source.control_step.function
    procedures = [each.procedure for each in embedded_in(step)]
    planning = 0
    if planner := source.planner:
        entries = {name: planner.parts.program.procedures[name] for name in ENTRIES}
        procedures += entries.values()
        planning = planner.quota + longest_without_pause(entries["plan"])
        planning += most_operations(entries["request"]) + most_operations(entries["adopt"])
        planning += (2 * sizes["window"] + 1) * most_operations(entries["row"])
    graphs = [
        each for function in source.functions for each in [function, *function.find_functions()]
    ]
    straight = [each for each in graphs if each.is_a("SXFunction")]
    kernels = list(_kernels(procedures))
    code = _BYTES_AN_OPERATION * sum(each.n_instructions() for each in straight)
    code += _BYTES_IN_A_KERNEL * sum(each.n_instructions() for each in kernels)
    calls = sum(each.n_instructions() for each in graphs if each.is_a("MXFunction"))
    tables = table_entries(source.law)
    tables += sum(text.count(",") for text in data(source, recorded))
    doubles = sizes["nsituation"] + sizes["nsignals"] + 2 * sizes["nmemory"] + sizes["nwork"]
    doubles += (sizes["window"] + 1) * sizes["width"] + sizes["nintegers"]
    runs_of_the_law = 2 if sizes["width"] else 1  # a step that asks for a plan is taken again
    return Budget(
        flash=code + _BYTES_A_CALL * calls + _DOUBLE * tables + _LIBM,
        memory=_DOUBLE * (doubles + sizes["narguments"] + sizes["nresults"] + _SCALARS),
        stack=2 * _DOUBLE * max(each.sz_w() for each in straight + kernels) + _FRAMES,
        law_operations=runs_of_the_law * _operations(step),
        planner_operations=planning,
    )


def _kernels(procedures: list[Procedure]) -> Iterator[ca.Function]:
    return (each.function for each in dict.fromkeys(within(procedures)) if isinstance(each, Kernel))


def _operations(function: ca.Function) -> int:
    """With every branch taken. A copy counts once for each number."""
    if function.is_a("SXFunction"):
        kinds = [function.instruction_id(k) for k in range(function.n_instructions())]
        longest_call = max(map(_operations, function.find_functions(0)), default=0)
        return len(kinds) + kinds.count(ca.OP_CALL) * longest_call
    if not function.is_a("MXFunction"):
        return sum(map(_operations, function.find_functions(0)))
    embedded = {hash(each): most_operations(each.procedure) for each in embedded_in(function)}
    total = 0
    for k in range(function.n_instructions()):
        node = function.instruction_MX(k)
        if function.instruction_id(k) == ca.OP_CALL:
            called = node.which_function()
            total += embedded.get(hash(called)) or _operations(called)
        elif function.instruction_id(k) == ca.OP_OUTPUT:
            total += node.dep(0).nnz()
        else:
            total += sum(node.get_output(i).nnz() for i in range(node.n_out()))
    return total
