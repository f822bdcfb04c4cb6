"""A linear system given by `numerator` and `denominator`, as the matrices of a realisation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ctrldesign.errors import SpecError, under
from ctrldesign.spec import formulas, limits, systems
from ctrldesign.spec.quantities import Unit

Coefficient = float | str
KEYS = ("numerator", "denominator")


def taken_from(table: dict[str, Any], what: str, matrix_keys: str) -> tuple[Any, Any]:
    """Removes both polynomials from the table, which must hold no matrices beside them."""
    for key in KEYS:
        if key not in table:
            raise SpecError("this key is missing. A transfer function needs both.", key)
    if twice := [key for key in matrix_keys if key in table]:
        raise SpecError(f"the {what} is given twice. Keep the matrices, or numerator.", twice[0])
    return table.pop("numerator"), table.pop("denominator")


def matrices(numerator: Any, denominator: Any, parameters: Mapping[str, float]) -> dict[str, Any]:
    """Coefficients are in falling powers. With several channels, there is a row for each output.

    A constant gain has only D.
    """
    given = {"numerator": _listed(numerator), "denominator": _listed(denominator)}
    if any(isinstance(entry, list) for each in given.values() for entry in each):
        return _several_channels(given)
    names = {name: ca.SX(value) for name, value in parameters.items()}
    (top, _), (bottom, nominal) = (_polynomial(each, key, names) for key, each in given.items())
    if len(top) > len(bottom):
        raise SpecError(
            "there are more zeros than poles, which no physical system has: it is improper. "
            "Give the coefficients in falling powers, or add the missing poles.",
            "numerator",
        )
    if len(bottom) < 2:
        return {"D": [[_ratio(top[0], bottom[0], 1.0)]]}
    return _observable_form(top, bottom, nominal)


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    entries = value if isinstance(value, list | tuple) else [value]
    return [
        _listed(each) if np.iterable(each) and not isinstance(each, str | dict) else each
        for each in entries
    ]


def _polynomial(
    entries: list[Any], key: str, names: Mapping[str, ca.SX]
) -> tuple[list[Coefficient], list[float]]:
    """The coefficients without leading zeros, and their values with the nominal parameters."""
    if len(entries) > limits.POLYNOMIAL:
        cause = f"this is over the limit of {limits.POLYNOMIAL} coefficients. Give A, B and C."
        raise SpecError(cause, key)
    kept, values = list[Coefficient](), list[float]()
    for index, entry in enumerate(entries):
        with under(key, index):
            formula = isinstance(entry, str)
            value = float(formulas.parse(entry, names) if formula else Unit().read(entry))
            if formula and not value and not kept and key == "denominator":
                raise SpecError("the leading coefficient is zero with these parameters. Remove it.")
        if kept or formula or value:
            kept.append(f"({entry})" if formula else value)
            values.append(value)
    if not kept:
        raise SpecError("every coefficient is zero. Give them as in [1, 0.4, 4].", key)
    return kept, values


def _observable_form(
    top: list[Coefficient], bottom: list[Coefficient], nominal: list[float]
) -> dict[str, Any]:
    """y = x1 + b0 u and x_i' = w x_(i+1) + ((b_i - a_i b0) u - a_i x1) / w^(i-1), with a0 = 1.

    The rate w is the poles' geometric mean, which keeps the entries alike in size.
    """
    order, lead = len(bottom) - 1, bottom[0]
    last = int(np.flatnonzero(nominal)[-1])
    rate = 2.0 ** round(np.log2(abs(nominal[last] / nominal[0])) / last) if last else 1.0
    top = [*[0.0] * (len(bottom) - len(top)), *top]
    through = _ratio(top[0], lead, 1.0)
    if isinstance(through, str):
        raise SpecError(
            "with as many zeros as poles, the leading coefficients must be numbers. "
            "Divide the formulas into the others.",
            "numerator",
        )
    a: list[list[Coefficient]] = (rate * np.eye(order, k=1)).tolist()
    b = []
    for i in range(order):
        a[i][0] = _ratio(bottom[i + 1], lead, -(rate**-i))
        own, fed = _ratio(top[i + 1], lead, rate**-i), _ratio(a[i][0], 1.0, through)
        b.append([f"{own} + {fed}" if isinstance(own, str) or isinstance(fed, str) else own + fed])
    return {"A": a, "B": b, "C": np.eye(1, order), "D": [[through]]}


def _ratio(above: Coefficient, below: Coefficient, factor: float) -> Coefficient:
    if above == 0 or factor == 0:
        return 0.0
    if isinstance(above, str) or isinstance(below, str):
        return f"({factor!r}) * ({above}) / ({below})"
    return factor * above / below


def _several_channels(given: Mapping[str, list[Any]]) -> dict[str, Any]:
    import control

    def grid(key: str, rows: list[Any]) -> list[list[list[float]]]:
        with under(key):
            nested = all(
                isinstance(row, list)
                and len(row) == len(rows[0]) > 0
                and all(isinstance(each, list) for each in row)
                for row in rows
            )
            if not rows or not nested:
                raise SpecError(
                    "expected a list of coefficients, or a row of such lists for each output, "
                    "as in [[[1], [2, 1]], [[0], [3]]]."
                )
            read = [[Unit(shape=(None,)).read(each) for each in row] for row in rows]
            if sum(len(each) for row in read for each in row) > limits.STATES:
                raise SpecError(f"this is over the limit of {limits.STATES} coefficients in all.")
        return read

    tops, bottoms = grid("numerator", given["numerator"]), given["denominator"]
    if not any(isinstance(each, list) for each in bottoms):
        bottoms = [[bottoms] * len(tops[0])] * len(tops)
    bottoms = grid("denominator", bottoms)
    if (len(tops), len(tops[0])) != (len(bottoms), len(bottoms[0])):
        raise SpecError("give one denominator, or one for each numerator.", "denominator")
    if not all(any(each) for row in bottoms for each in row):
        raise SpecError(
            "a denominator is zero. Write a channel without gain as 0 / 1.", "denominator"
        )
    with under("numerator"):
        return of_system(systems.state_space(control.tf(tops, bottoms)))


def of_system(system: Any) -> dict[str, Any]:
    """The matrices of a control.StateSpace. A constant gain has only D."""
    return {key: getattr(system, key) for key in ("ABCD" if system.nstates else "D")}
