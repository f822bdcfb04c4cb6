"""What is read from CasADi's generated C, or changed in it. CasADi does not promise that text."""

from __future__ import annotations

import re

import casadi as ca

from ctrldesign.errors import InstallationError

_ROWS, _COLUMNS = "for (j=0; j<nrow_x; ++j) {", "for (k=0; k<ncol_x; ++k) {"
_SUM = "\n          z[j + i*nrow_x] += x[j + k*nrow_x] * y[k + i*ncol_x];\n        }\n      }"
_BY_ROWS = f"{_ROWS}\n        {_COLUMNS}{_SUM}"
_BY_COLUMNS = f"{_COLUMNS}\n        {_ROWS}{_SUM}"


def changed(what: str) -> InstallationError:
    return InstallationError.changed("casadi", f"the C of {what}", "3.8.2")


def by_columns(source: str) -> str:
    """Swaps the loops of the dense product, in which each addition waits for the one before.

    Every entry is still summed in the same order.
    """
    if _BY_ROWS not in source and _BY_ROWS not in _code_of_a_product():
        raise changed("a matrix product")
    return source.replace(_BY_ROWS, _BY_COLUMNS)


def _code_of_a_product() -> str:
    """It tells code that has no product from code whose product is written in a new way."""
    a, b = ca.MX.sym("a", 7, 5), ca.MX.sym("b", 5, 3)
    generator = ca.CodeGenerator("product")
    generator.add(ca.Function("product", [a, b], [a @ b]))
    return str(generator.dump())


def work_size(source: str, array: str, functions: int) -> int:
    """The most that any of so many functions needs of the array "arg", "res", "iw" or "w"."""
    sizes = re.findall(rf"\*sz_{array} = (\d+);", source)
    if len(sizes) != functions:
        raise changed("a function's work space")
    return max(map(int, sizes))


def table_entries(source: str) -> int:
    """Every function has a table, if only of its arguments' sizes."""
    if not (sizes := re.findall(r"static const \w+ casadi_\w+\[(\d+)\]", source)):
        raise changed("a table")
    return sum(map(int, sizes))
