"""A CasADi function written out as formulas, so that a saved controller holds no code."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ctrldesign.errors import SpecError
from ctrldesign.spec.formulas import FUNCTIONS

_FORMS = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_POW: "{0} ^ {1}",
    ca.OP_CONSTPOW: "{0} ^ {1}",
    ca.OP_SQ: "{0} ^ 2",
    ca.OP_TWICE: "2 * {0}",
    ca.OP_INV: "1 / {0}",
    ca.OP_FABS: "abs({0})",
    ca.OP_FMIN: "min({0}, {1})",
    ca.OP_FMAX: "max({0}, {1})",
    ca.OP_ATAN2: "atan2({0}, {1})",
} | {
    getattr(ca, f"OP_{name.upper()}"): name + "({0})"
    for name, (count, _) in FUNCTIONS.items()
    if count == 1 and hasattr(ca, f"OP_{name.upper()}")
}


def as_formulas(
    function: ca.Function, states: Sequence[str], inputs: Sequence[str]
) -> dict[str, dict[str, str]]:
    """The "definitions" and the "derivatives" that compute what `function(x, u)` does."""
    x, u = ca.SX.sym("x", len(states)), ca.SX.sym("u", len(inputs))
    sizes = [function.numel_in(index) for index in range(function.n_in())]
    if sizes != [len(states), len(inputs)] or function.numel_out(0) != len(states):
        cause = f"expected a function from {len(states)} states and {len(inputs)} inputs to x'."
        raise SpecError(cause)
    try:
        flat = ca.Function("flat", [x, u], [ca.densify(function.call([x, u])[0])])
    except RuntimeError:
        raise SpecError("the function must be plain arithmetic, with no solver in it.") from None
    definitions: dict[str, str] = {}
    derivatives: dict[str, str] = {}
    held: dict[int, str] = {}
    for index in range(flat.n_instructions()):
        operation = flat.instruction_id(index)
        sources, results = flat.instruction_input(index), flat.instruction_output(index)
        if operation == ca.OP_INPUT:
            held[results[0]] = (states, inputs)[sources[0]][sources[1]]
        elif operation == ca.OP_OUTPUT:
            derivatives[states[results[1]]] = held[sources[0]]
        elif operation == ca.OP_CONST:
            held[results[0]] = f"({flat.instruction_constant(index)!r})"
        elif operation in _FORMS:
            name = f"_{len(definitions) + 1}"
            definitions[name] = _FORMS[operation].format(*(held[source] for source in sources))
            held[results[0]] = name
        else:
            raise SpecError(f"the function may use only + - * / ^ and {', '.join(FUNCTIONS)}.")
    return {"definitions": definitions, "derivatives": derivatives}
