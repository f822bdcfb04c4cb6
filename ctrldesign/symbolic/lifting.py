"""Generated C with its numbers taken out, so that one build serves every design of the same shape."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.symbolic.casadi_text import changed

BINDER = "bind_numbers"  # void (const double *numbers, void **functions), before any other call
EXPORTED = "CTRLDESIGN_EXPORT"  # a DLL shows only the functions that are marked
_EXPORT = f"""\
#ifdef _WIN32
#define {EXPORTED} __declspec(dllexport)
#else
#define {EXPORTED}
#endif"""
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_TABLE = re.compile(r"static const casadi_real (\w+)\[(\d+)\] =\s*\{([^}]*)\};")
_NUMBER = re.compile(
    r"(?:(?<=[=(])-|(?<=[=,] )-|(?<![\w.]))\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+)(?![\w.])"
)
_EXTERNAL = re.compile(r"^(int|void) (\w+)(\([^)]*\));$", re.MULTILINE)


class Lifted(NamedTuple):
    source: str
    numbers: Array
    functions: Sequence[str]  # that it calls in other libraries


def lifted(source: str, called: Sequence[str] = ()) -> Lifted:
    """`called` names the CasADi functions that it declares, and another library holds."""
    tables: list[float] = []
    scalars: list[float] = []
    functions: list[str] = []

    def table(found: re.Match[str]) -> str:
        name, size, entries = found.groups()
        try:
            values = [float(each.replace("casadi_", "")) for each in entries.split(",")]
        except ValueError:
            raise changed("a table") from None
        if values == [0] and int(size) > 1:  # C fills in the other zeros
            return found[0]
        if len(values) != int(size):
            raise changed("a table")
        start = len(tables)
        tables.extend(values)
        return f"static const casadi_real *const {name} = tables + {start};"

    def scalar(found: re.Match[str]) -> str:
        if not (value := float(found[0])):
            return found[0]
        scalars.append(value)
        return f"scalars[{len(scalars) - 1}]"

    def pointer(found: re.Match[str]) -> str:
        result, name, arguments = found.groups()
        if not name.startswith(tuple(called)):
            return found[0]
        functions.append(name)
        return f"static {result} (*{name}){arguments};"

    source = _TABLE.sub(table, _COMMENT.sub("", source))
    source = _EXTERNAL.sub(pointer, _NUMBER.sub(scalar, source))
    if any(f"{name}(" in source and name not in functions for name in called):
        raise changed("a call to another library")
    # The scalars' address is never taken, so the compiler knows that no store can change them.
    lines = [
        _EXPORT,
        f"static double scalars[{len(scalars) + 1}], tables[{len(tables) + 1}];",
        source,
        f"{EXPORTED} void {BINDER}(const double *numbers, void **functions) {{",
        f"  for (int i = 0; i < {len(scalars)}; i++) scalars[i] = *numbers++;",
        f"  for (int i = 0; i < {len(tables)}; i++) tables[i] = *numbers++;",
        *(f"  {name} = functions[{index}];" for index, name in enumerate(functions)),
        "}",
    ]
    return Lifted("\n".join(lines), np.array(scalars + tables), functions)
