"""A procedure as a node of a CasADi graph, which is stepped through there and inlined in its C."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from contextlib import redirect_stderr
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.symbolic.casadi_text import changed
from ctrldesign.symbolic.program.builder import Program, Table
from ctrldesign.symbolic.program.c_source import source
from ctrldesign.symbolic.program.machine import Machine
from ctrldesign.symbolic.program.statements import Procedure

_alive: WeakValueDictionary[int, Embedded] = WeakValueDictionary()


class Embedded(ca.Callback):
    """Its one output is the work space, which keeps nothing from one call to the next.

    Keep it for as long as a graph uses it.
    """

    def __init__(self, program: Program, entry: str, inputs: Sequence[Table]) -> None:
        super().__init__()
        self._program, self._entry, self._inputs = program, entry, inputs
        self._machine = Machine(program)
        self.construct(entry, {})
        _alive[hash(self)] = self

    def results(self, arguments: Sequence[Expr], outputs: Sequence[Table]) -> list[Expr]:
        space = self(*map(ca.vec, arguments))
        return [space[each.place] for each in outputs]

    @property
    def procedure(self) -> Procedure:
        return self._program.procedures[self._entry]

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index].count * self._inputs[index].size)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._program.size)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        space = self._machine.space
        for table, given in zip(self._inputs, arguments, strict=True):
            space[table.place] = np.frombuffer(given) if given else 0
        self._machine.run(self._entry)
        np.frombuffer(results[0])[:] = space
        return 0

    def spliced_into(self, code: str) -> str:
        """CasADi's code, with this procedure in place of the body that CasADi could not write."""
        found = re.search(rf"(/\* {self._entry}:\(.*\*/\n[^{{]*\{{\n)\s*#error[^}}]*", code)
        if not found:
            raise changed("a callback")
        copies = "".join(
            f"  for (int i = 0; i < {each.count * each.size}; i++) "
            f"res[0][{each.place.start} + i] = arg[{index}][i];\n"
            for index, each in enumerate(self._inputs)
            if each.size
        )
        own = source(self._program, self._entry, [self._entry], "static")
        call = f"{copies}  return {self._entry}_{self._entry}(res[0]);\n"
        return code[: found.start()] + own + found[1] + call + code[found.end() :]


def embedded_in(function: ca.Function) -> list[Embedded]:
    return [_alive[hash(each)] for each in function.find_functions() if hash(each) in _alive]


def generated(name: str, functions: Sequence[ca.Function], **options: bool) -> str:
    """The C of these functions."""
    generator = ca.CodeGenerator(name, options)
    with redirect_stderr(io.StringIO()):  # CasADi warns of each body that it leaves out
        for function in functions:
            generator.add(function)
    code = str(generator.dump())
    for each in {hash(each): each for f in functions for each in embedded_in(f)}.values():
        code = each.spliced_into(code)
    return code
