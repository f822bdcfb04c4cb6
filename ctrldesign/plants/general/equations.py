"""A plant typed as equations."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import casadi as ca
from pydantic import Field, StrictStr, model_validator

from ctrldesign.arrays import Expr
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.plants.general.casadi_formulas import as_formulas
from ctrldesign.plants.general.equations_plant import EquationsPlant
from ctrldesign.plants.general.settings import GeneralSettings, Names
from ctrldesign.spec import formulas, limits
from ctrldesign.spec.quantities import Duration, Name
from ctrldesign.spec.settings import require_known

_MOST_OUTPUTS = limits.STATES


class Equations(GeneralSettings):
    """x' = f(x, u), in your own units. Time has the unit of `sample_time`."""

    kind: Literal["equations"] = "equations"
    states: Names
    """Without `outputs`, the measurement and target follow this order."""
    inputs: Names
    """A scenario's `disturbance` adds to these."""
    definitions: Annotated[dict[Name, StrictStr], Field(max_length=20_000)] = {}
    """Formulas for later ones and the derivatives to use."""
    derivatives: dict[Name, StrictStr | float] | None = None
    """Each state's formula, or in Python a CasADi function of (x, u)."""
    updates: dict[Name, StrictStr | float] | None = None
    """For a discrete plant instead: each state's next value."""
    sample_time: Duration | None = None
    """The period of those updates."""
    outputs: (
        Annotated[dict[Name, StrictStr], Field(min_length=1, max_length=_MOST_OUTPUTS)]
        | Names
        | None
    ) = None
    """What is measured and targeted: named formulas, or a list of states and definitions. By default,
    every state."""

    @model_validator(mode="before")
    @classmethod
    def _from_casadi(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and isinstance(table.get("derivatives"), ca.Function):
            with under("derivatives"):
                names = [list(table.get(key) or []) for key in ("states", "inputs")]
                return {**table, **as_formulas(table["derivatives"], *names)}
        return table

    @model_validator(mode="after")
    def _parses(self) -> Self:
        if (self.derivatives is None) == (self.updates is None):
            cause = "give a formula for each state here or, for a discrete plant, in `updates`."
            if self.updates:
                cause += " Not in both."
            raise SpecError(cause, "derivatives")
        if (self.updates is None) != (self.sample_time is None):
            cause = "a discrete plant has both this and `updates`. Give both, or neither."
            raise SpecError(cause, "sample_time")
        groups = {"states": self.states, "inputs": self.inputs, "definitions": [*self.definitions]}
        if self.outputs and len(self.measured) < len(self.outputs):
            raise SpecError("a signal is listed twice. List it once.", "outputs")
        aliases = [name for name, text in self.measured.items() if text.strip() == name]
        groups |= {"outputs": list(self.measured)} if self.outputs else {}
        self.check_names(groups, in_formulas=True, aliases=aliases)
        key, motion = self.motion
        require_known(motion, self.states, "state", key)
        if missing := [name for name in self.states if name not in motion]:
            raise SpecError(f'the state "{missing[0]}" has no formula. Add one.', key)
        self.build()
        return self

    @property
    def motion(self) -> tuple[str, Mapping[str, str | float]]:
        """The key that holds a formula for each state, and those formulas."""
        return (
            ("updates", self.updates) if self.updates else ("derivatives", self.derivatives or {})
        )

    @property
    def measured(self) -> dict[str, str]:
        given = self.outputs or []
        return given if isinstance(given, dict) else {name: name for name in given}

    def named(self, state: Expr, command: Expr, parameters: Expr) -> dict[str, Expr]:
        """The states, the inputs, the parameters and the definitions."""
        symbols = ca.vertsplit(ca.vertcat(state, command, parameters))
        names = dict(zip([*self.states, *self.inputs, *self.parameters], symbols, strict=True))
        for name, text in self.definitions.items():
            with under("definitions", name):
                names[name] = _parsed(text, names)
        return names

    def build(self) -> EquationsPlant:
        sizes = [len(self.states), len(self.inputs), len(self.inputs), len(self.parameters)]
        x, u, d, p = (ca.SX.sym(name, size) for name, size in zip("xudp", sizes, strict=True))
        names, (key, motion), found = self.named(x, u + d, p), self.motion, list[Complaint]()
        derivatives, outputs = [], []
        for name in self.states:
            with under(key, name, collect=found):
                derivatives.append(_parsed(str(motion[name]), names))
        for name, text in self.measured.items():
            with under("outputs", name, collect=found):
                outputs.append(_parsed(text, names))
                if ca.depends_on(outputs[-1], u):
                    raise SpecError(
                        "an output is measured before the command is known, so it cannot depend on "
                        "an input. Measure a state that follows the input through a short lag."
                    )
        if found:
            raise SpecError(found)
        arguments = ["t", "x", "u", "disturbance", "parameters"]
        derivative = ca.densify(ca.vcat(derivatives))
        derivative = (derivative - x) / self.sample_time if self.sample_time else derivative
        dynamics = ca.Function(
            "equations", [ca.SX.sym("t"), x, u, d, p], [derivative], arguments, ["xdot"]
        )
        reading = (
            ca.Function("outputs", [x, p], [ca.densify(ca.vcat(outputs))]) if outputs else None
        )
        return EquationsPlant(self, dynamics, reading)


def _parsed(text: str, names: Mapping[str, Expr]) -> Expr:
    # Offering only what the text may name keeps a long list of definitions from costing its square.
    if len(names) > 200:
        names = {name: names[name] for name in re.findall(formulas.NAME, text) if name in names}
    return formulas.parse(text, names)
