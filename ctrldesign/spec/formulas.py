"""Arithmetic typed by a user, parsed against a short list of operators and functions.

The text is never run: it becomes a CasADi expression in the names that the caller offers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.settings import unknown
from ctrldesign.spec.units import NUMBER, plain

_OF_ONE = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"]
_OF_ONE += ["exp", "log", "log10", "sign"]


def _power(base: Expr, exponent: Expr) -> Expr:
    """A root takes the slope 0 at 0, where its own is infinite and would stop every solver."""
    if not (exponent.is_constant() and 0 < float(exponent) < 1):
        return base**exponent
    return (base != 0) * (base + (base == 0)) ** exponent


FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(ca, name)) for name in _OF_ONE},
    "sqrt": (1, lambda value: _power(value, ca.SX(0.5))),
    "abs": (1, ca.fabs),
    "atan2": (2, ca.atan2),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
}
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*((?![-+]){NUMBER}|{NAME}|\S)")
_COMPARISON = re.compile(r"(<=|>=|[<>≤≥])")


def parse(text: str, names: Mapping[str, Expr], start: int = 0) -> Expr:
    """The SX expression for `text`, in `names`, `pi`, + - * / ^ and FUNCTIONS.

    A message counts characters as if `start` of them came before it.
    """
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecError(
            f"the formula is over the limit of {limits.FORMULA_LENGTH} characters. Shorten it."
        )
    parser = _Parser(plain(text), {"pi": math.pi, **{plain(k): v for k, v in names.items()}}, start)
    value = parser.sum()
    parser.expect("")
    if value.is_constant() and not math.isfinite(float(value)):
        raise SpecError("the formula has no finite value. Check for a division by zero.")
    return value


def inequalities(text: str, names: Mapping[str, Expr]) -> list[Expr]:
    """What must not be negative for "a <= b", or for each link of "a <= b <= c"."""
    parts = _COMPARISON.split(text)
    if len(parts) not in (3, 5) or "=" in "".join(parts[::2]):
        raise SpecError(
            'expected an inequality, as in "height >= 100" or "0 <= a + b <= 1". '
            "For an equality, give a narrow band."
        )
    sides, start = [], 0
    for side, sign in zip(parts[::2], [*parts[1::2], ""], strict=True):
        sides.append(parse(side, names, start + len(side) - len(side.lstrip())))
        start += len(side + sign)
    return [
        left - right if sign[0] in ">≥" else right - left
        for sign, (left, right) in zip(parts[1::2], pairwise(sides), strict=True)
    ]


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr], start: int) -> None:
        self._tokens = [(found[1], start + found.start(1)) for found in _TOKEN.finditer(text)]
        self._tokens.append(("", start + len(text)))
        self._names, self._index, self._depth = names, 0, 0

    def sum(self) -> Expr:
        value = self._product()
        while sign := self._take("+", "-"):
            value = value + self._product() if sign == "+" else value - self._product()
        return value

    def expect(self, token: str) -> None:
        if self._tokens[self._index][0] != token:
            raise self._unexpected(f'"{token}"' if token else "one of + - * / ^")
        self._index += 1

    def _product(self) -> Expr:
        value = self._signed()
        while mark := self._take("*", "/"):
            value = value * self._signed() if mark == "*" else value / self._signed()
        return value

    def _signed(self) -> Expr:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise self._error(f"nested more than {limits.NESTING} deep. Flatten the formula.")
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            value = self._atom()
            if self._take("^"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Expr:
        token = self._tokens[self._index][0]
        if self._take("("):
            value = self.sum()
            self.expect(")")
            return value
        if re.fullmatch(NUMBER, token):
            if abs(float(token)) > limits.MAGNITUDE:
                raise self._error(f"a number must be below {limits.MAGNITUDE:g}. Rescale it.")
            self._index += 1
            return ca.SX(float(token))
        if not re.fullmatch(NAME, token):
            raise self._unexpected("a number, a name or a bracket")
        if self._tokens[self._index + 1][0] == "(":
            return self._call(token)
        if token not in self._names:
            raise self._error(unknown("name", token, self._names))
        self._index += 1
        return ca.SX(self._names[token])

    def _call(self, name: str) -> Expr:
        if name not in FUNCTIONS:
            raise self._error(unknown("function", name, FUNCTIONS))
        count, function = FUNCTIONS[name]
        self._index += 2
        arguments = [self.sum()]
        while len(arguments) < count:
            self.expect(",")
            arguments.append(self.sum())
        self.expect(")")
        return function(*arguments)

    def _take(self, *tokens: str) -> str:
        token = self._tokens[self._index][0]
        if token not in tokens:
            return ""
        self._index += 1
        return token

    def _unexpected(self, wanted: str) -> SpecError:
        token = self._tokens[self._index][0]
        found = f'"{token[:40]}"' if token else "the end"
        return self._error(f"found {found} where {wanted} belongs. Only arithmetic is allowed.")

    def _error(self, cause: str) -> SpecError:
        return SpecError(f"at character {self._tokens[self._index][1] + 1}: {cause}")
