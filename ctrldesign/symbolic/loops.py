"""Branches and bounded loops that skip the work they do not need, in Python and in C alike."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import casadi as ca

from ctrldesign.arrays import Expr

Result = TypeVar("Result")


def unless(skip: Expr, update: ca.Function, carried: Expr, given: Sequence[Expr] = ()) -> Expr:
    """`carried` if `skip`, else `update(carried, *given)`, which is evaluated only then."""
    arguments = update.mx_in()
    keep = ca.Function(f"{update.name()}_skipped", arguments, [arguments[0]])
    return ca.Function.if_else(f"{update.name()}_unless", keep, update)(skip, carried, *given)


def repeated(update: ca.Function, count: int) -> ca.Function:
    """`carried = update(carried, *given)`, `count` times over, by halves to keep the code small."""
    if count == 1:
        return update
    carried, *given = arguments = update.mx_in()
    half = repeated(update, count // 2)
    carried = half(half(carried, *given), *given)
    return ca.Function(
        f"times{count}", arguments, [update(carried, *given) if count % 2 else carried]
    )


def scalar(build: Callable[..., Result], *arguments: Any) -> Result:
    """`build(*arguments)`, traced on SX symbols: in an MX graph, small algebra runs faster so.

    An argument, and the result, may be an expression or lists and NamedTuples of them.
    """
    symbols = _mapped(lambda each: ca.SX.sym("argument", *each.shape), list(arguments))
    results = _mapped(lambda each: ca.densify(ca.SX(each)), build(*symbols))
    name = build.__name__.strip("_<>")
    function = ca.Function(name, _leaves(symbols), _leaves(results), {"cse": True})
    values = iter(function.call(_leaves(arguments)))
    return _mapped(lambda _: next(values), results)


def _mapped(change: Callable[[Expr], Expr], nested: Any) -> Any:
    if not isinstance(nested, list | tuple):
        return change(nested)
    parts = [_mapped(change, each) for each in nested]
    return type(nested)(*parts) if hasattr(nested, "_fields") else parts


def _leaves(nested: Any) -> list[Expr]:
    if not isinstance(nested, list | tuple):
        return [nested]
    return [leaf for each in nested for leaf in _leaves(each)]


def all_finite(values: Expr) -> Expr:
    """1 if no entry is infinite or NaN, else 0."""
    return ca.sum1(ca.fabs(ca.vec(values))) < ca.inf
