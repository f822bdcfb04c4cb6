"""A linear plant: x' = A x + B u + E d, y = C x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import casadi as ca
import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, model_validator
from scipy.linalg import logm, matrix_balance, null_space

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.plants.general import matrix_files
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.general.settings import GeneralSettings, Names
from ctrldesign.spec import formulas, limits, tables
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Duration, Unit
from ctrldesign.symbolic.integrators import exponential_weights

_Rows = list[list[float | str]]


def _rows(value: Any, info: ValidationInfo) -> _Rows:
    """Rows of numbers or formulas. A flat list is a column, but for C, where it is a row."""
    if isinstance(value, str):
        value = tables.read_matrix(value, info.context or Files())
    value = value.tolist() if hasattr(value, "tolist") else value
    value = list(value) if isinstance(value, list | tuple) else [value]
    if not any(isinstance(row, list | tuple) for row in value):
        value = [value] if info.field_name == "C" else [[entry] for entry in value]
    if not all(isinstance(row, list | tuple) and len(row) == len(value[0]) > 0 for row in value):
        raise SpecError("expected rows of one length, as in [[0, 1], [0, 0]].")
    if not value or max(len(value), len(value[0])) > limits.STATES:
        raise SpecError(f"a matrix has from 1 to {limits.STATES} rows and columns.")
    return [[_entry(entry) for entry in row] for row in value]


def _entry(entry: Any) -> float | str:
    plain = isinstance(entry, str) or (type(entry) is float and abs(entry) <= limits.MAGNITUDE)
    return entry if plain else float(Unit().read(entry))


_Matrix = Annotated[
    Any, PlainValidator(_rows), WithJsonSchema({"type": ["array", "string", "number"]})
]


class Linear(GeneralSettings):
    """x' = A x + B u + E d, y = C x. An entry may be a formula in `parameters`, such as "-k / m"."""

    kind: Literal["linear"] = "linear"
    system: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    """In place of the matrices: a .mat or .npz file that holds them, or a `control.StateSpace`."""
    A: _Matrix
    """Rows of numbers, or the name of a CSV or .xlsx file."""
    B: _Matrix
    """One column for each input."""
    C: _Matrix | None = None
    """One row for each output. By default every state is measured."""
    D: _Matrix | None = None
    """It must be zero: a sampled loop measures before it commands."""
    E: _Matrix | None = None
    """Where a scenario's `disturbance` enters. By default, with the inputs."""
    sample_time: Duration | None = None
    """Says that A, B and E are discrete, with inputs held for this long."""
    states: Names | None = None
    """The states' names: x1, x2 and so on, unless given."""
    inputs: Names | None = None
    """The inputs' names: u1, u2 and so on."""
    outputs: Names | None = None
    """The outputs' names: y1, y2 and so on. A target is a value for each output."""

    @model_validator(mode="before")
    @classmethod
    def _from_system(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping) or table.get("system") is None:
            return table
        system, typed = table["system"], {k: v for k, v in table.items() if k != "system"}
        with under("system"):
            if isinstance(system, str):
                return matrix_files.from_file(system, info.context or Files()) | typed
            return matrix_files.from_system(system) | typed

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.A)
        for key, size in [("A", len(self.A[0])), ("B", len(self.B)), ("E", len(self.E or self.B))]:
            if size != count:
                raise SpecError(f"A has {count} rows, so {key} must have {count}, not {size}.", key)
        if self.C and len(self.C[0]) != count:
            raise SpecError(f"A has {count} rows, so C must have {count} columns.", "C")
        if any(entry != 0 for row in self.D or [] for entry in row):
            raise SpecError(
                "an output cannot depend on the command of the same instant. Add the sensor's or "
                "the actuator's lag as a state, or leave D out.",
                "D",
            )
        names = self.names()
        separate = {k: v for k, v in names.items() if k != "outputs" or v != names["states"]}
        self.check_names(separate, in_formulas=False)
        if not all(np.isfinite(each).all() for each in self.build().matrices()):
            raise SpecError("an entry is not finite with these parameters. Check them.")
        return self

    def names(self) -> dict[str, list[str]]:
        sizes = {"states": len(self.A), "inputs": len(self.B[0]), "outputs": len(self.C or self.A)}
        names = {}
        for (key, size), letter in zip(sizes.items(), "xuy", strict=True):
            names[key] = getattr(self, key) or [f"{letter}{i + 1}" for i in range(size)]
            if len(names[key]) != size:
                raise SpecError(f"the matrices have {size} {key}. Give {size} names.", key)
        if self.outputs is None and self.C in (None, np.eye(len(self.A)).tolist()):
            names["outputs"] = names["states"]
        return names

    def build(self) -> LinearPlant:
        p = ca.SX.sym("p", len(self.parameters))
        a, b, e = (self._symbolic(key, p) for key in ("A", "B", "E" if self.E else "B"))
        c = self._symbolic("C", p) if self.C else ca.SX.eye(len(self.A))
        if not c.is_constant():
            raise SpecError("parameters cannot stand in C. Give its numbers.", "C")
        if self.sample_time:
            a, b, e = _continuous(a, b, e, self.sample_time)
        x, u, d = (
            ca.SX.sym(name, each.size2()) for name, each in zip("xud", (a, b, e), strict=True)
        )
        arguments = ["t", "x", "u", "disturbance", "parameters"]
        slope = ca.densify(a @ x + b @ u + e @ d)
        dynamics = ca.Function("linear", [ca.SX.sym("t"), x, u, d, p], [slope], arguments, ["xdot"])
        return LinearPlant(self, dynamics, ca.Function("matrices", [p], [a, b, e, c]))

    def _symbolic(self, key: str, parameters: ca.SX) -> ca.SX:
        rows, names = getattr(self, key), dict(zip(self.parameters, parameters.nz, strict=False))
        numbers = [[0.0 if isinstance(entry, str) else entry for entry in row] for row in rows]
        matrix = ca.SX(ca.sparsify(ca.DM(np.array(numbers))))
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                if isinstance(entry, str):
                    with under(key, i, j):
                        matrix[i, j] = formulas.parse(entry, names)
        return matrix


def _continuous(a: ca.SX, b: ca.SX, e: ca.SX, sample_time: float) -> list[ca.SX]:
    """The continuous matrices that give these when the inputs are held."""
    top = ca.horzcat(a, b, e)
    if not top.is_constant():
        raise SpecError("a discrete plant takes no parameters. Give its numbers.", "sample_time")
    whole = np.eye(top.size2())
    whole[: top.size1()] = ca.DM(top).full()
    poles = np.linalg.eigvals(whole)
    if ((poles.real < 1e-9) & (abs(poles.imag) < 1e-9)).any():
        cause = (
            "no continuous plant has a discrete pole at or below zero. Give continuous matrices."
        )
        raise SpecError(cause, "sample_time")
    with warnings.catch_warnings(action="ignore"):
        slopes = logm(whole).real[: top.size1()] / sample_time
    edges = np.cumsum([a.size2(), b.size2()])
    return [ca.SX(ca.sparsify(ca.DM(part))) for part in np.hsplit(slopes, edges)]


class LinearPlant(GeneralPlant):
    stiff = True
    least_substeps = 1  # a step is exact

    def __init__(self, settings: Linear, dynamics: ca.Function, matrices: ca.Function) -> None:
        names = settings.names()
        self._outputs, self._matrices = names["outputs"], matrices
        super().__init__(settings, dynamics, names["states"], names["inputs"])
        self._output_matrix = ca.sparsify(ca.DM(self.matrices()[3]))

    @property
    def measurements(self) -> list[str]:
        return self._outputs

    def matrices(self) -> list[Array]:
        """A, B, E and C."""
        return [each.full() for each in self._matrices(self.parameters)]

    def jacobians(self) -> tuple[Array, Array, Array, Array]:
        a, b, e, c = self.matrices()
        return a, b, e, c

    def measure(self, state: Expr) -> Expr:
        return self._output_matrix @ state

    def state_from(self, measurement: Expr) -> Expr:
        return ca.sparsify(ca.DM(np.linalg.pinv(self._output_matrix.full()))) @ measurement

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        integral = exponential_weights(self.matrices()[0], sample_time)[2]
        return state + ca.sparsify(ca.DM(integral)) @ self.slope(state, command)

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        point = ca.DM(self._nearest_rest(self._output_matrix.full())) @ target
        return point[: len(self.states)], point[len(self.states) :]

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        point = np.zeros(len(self.states) + len(self.inputs))
        if any(held.values()):
            rows = dict(zip(self.measurements, self._output_matrix.full(), strict=True))
            rows |= dict(zip(self.states, np.eye(len(self.states)), strict=True))
            point = self._nearest_rest(np.array([rows[name] for name in held])) @ list(
                held.values()
            )
        return point[: len(self.states)], point[len(self.states) :]

    def _nearest_rest(self, readings: Array) -> Array:
        """The map from wanted values of `readings @ x` to the nearest equilibrium (x, u)."""
        at_rest = self._equilibria
        seen = readings @ at_rest[: len(self.states)]
        left, sizes, right = np.linalg.svd(seen, full_matrices=False)
        # A reading that no equilibrium moves, such as a rate, must not be chased with rounding.
        kept = sizes > 1e-11 * np.linalg.norm(readings) * np.linalg.norm(at_rest)
        return at_rest @ right[kept].T @ (left[:, kept] / sizes[kept]).T

    @cached_property
    def _equilibria(self) -> Array:
        """A basis of the (x, u) with A x + B u = 0."""
        a, b, _, _ = self.matrices()
        square = np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]])
        balanced, (scale, _) = matrix_balance(square, permute=False, separate=True)
        return scale[:, None] * null_space(balanced[: len(a)])
