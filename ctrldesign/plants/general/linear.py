"""A linear plant: x' = A x + B u + E d, y = C x + D u."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import casadi as ca
import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, model_validator
from scipy.linalg import logm

from ctrldesign.errors import SpecError, under
from ctrldesign.plants.general import matrix_files, transfer_function
from ctrldesign.plants.general.linear_plant import LinearPlant
from ctrldesign.plants.general.settings import GeneralSettings, Names, Values
from ctrldesign.spec import formulas, limits, tables
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Duration, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.matrix_exponential import expm

_Rows = list[list[float | str]]
_UNROLLED_ENTRIES = 5000  # of A: more would take seconds to compile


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


TypedMatrix = Annotated[
    Any, PlainValidator(_rows), WithJsonSchema({"type": ["array", "string", "number"]})
]


Polynomial = Annotated[Any, WithJsonSchema({"type": ["array", "string", "number"]})]


class _Constants(Settings):
    parameters: Values = {}


class Linear(GeneralSettings):
    """x' = A x + B u + E d, y = C x + D u. Entries may be formulas in `parameters`."""

    _READ_ONCE = ("system", "variables", *transfer_function.KEYS)

    kind: Literal["linear"] = "linear"
    system: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    """In place of the matrices: a .mat or .npz file that holds them, or in Python a
    `control.StateSpace` or `TransferFunction`. "plant.mat#model" names one struct in the file."""
    variables: matrix_files.Variables | None = None
    """Which variable of that file is which."""
    numerator: Polynomial = None
    """In place of the matrices: coefficients in falling powers of s, or of z with `sample_time`.
    Several channels take a row of lists for each output, or one denominator for all."""
    denominator: Polynomial = None
    """In place of the matrices: coefficients in falling powers of s, or of z with `sample_time`.
    Several channels take a row of lists for each output, or one denominator for all."""
    A: TypedMatrix
    """Rows of numbers, or a CSV or .xlsx file, like every matrix, unless the above give them."""
    B: TypedMatrix
    """Rows of numbers, or a CSV or .xlsx file, like every matrix, unless the above give them."""
    C: TypedMatrix | None = None
    """By default, every state is measured."""
    D: TypedMatrix | None = None
    """The sampled loop sees D times the previous command."""
    E: TypedMatrix | None = None
    """Where `disturbance` enters. By default, with the inputs."""
    sample_time: Duration | None = None
    """Makes A, B and E discrete, with this period."""
    states: Names | None = None
    """The names: x1, u1, y1 and so on by default. A target gives each output."""
    inputs: Names | None = None
    """The names: x1, u1, y1 and so on by default. A target gives each output."""
    outputs: Names | None = None
    """The names: x1, u1, y1 and so on by default. A target gives each output."""

    @model_validator(mode="before")
    @classmethod
    def _as_matrices(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        system, variables, typed = matrix_files.Source.of(table, cls.model_fields)
        with under("system"):
            if variables:
                files = info.context or Files()
                typed = matrix_files.from_file(system, files, variables, typed) | typed
            elif system is not None:
                typed = _with_a_state(matrix_files.from_system(system, typed)) | typed
        return _realised(typed) if set(transfer_function.KEYS) & set(typed) else typed

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.A)
        for key, size in [("A", len(self.A[0])), ("B", len(self.B)), ("E", len(self.E or self.B))]:
            if size != count:
                raise SpecError(f"A has {count} rows, so {key} must have {count}, not {size}.", key)
        if self.C and len(self.C[0]) != count:
            raise SpecError(f"A has {count} rows, so C must have {count} columns.", "C")
        shape = (len(self.C or self.A), len(self.B[0]))
        if self.feeds_through and (len(self.D or []), len((self.D or [[]])[0])) != shape:
            raise SpecError(f"D must have {shape[0]} rows and {shape[1]} columns.", "D")
        names = self.names()
        separate = {k: v for k, v in names.items() if k != "outputs" or v != names["states"]}
        self.check_names(separate, in_formulas=False)
        if not all(np.isfinite(each).all() for each in self.build().matrices()):
            raise SpecError("an entry is not finite with these parameters. Check them.")
        return self

    @property
    def feeds_through(self) -> bool:
        return any(entry != 0 for row in self.D or [] for entry in row)

    def names(self) -> dict[str, list[str]]:
        sizes = {"states": len(self.A), "inputs": len(self.B[0]), "outputs": len(self.C or self.A)}
        names = {}
        for (key, size), letter in zip(sizes.items(), "xuy", strict=True):
            names[key] = getattr(self, key) or [f"{letter}{i + 1}" for i in range(size)]
            if len(names[key]) != size:
                raise SpecError(f"the matrices have {size} {key}. Give {size} names.", key)
        plain = self.C in (None, np.eye(len(self.A)).tolist()) and not self.feeds_through
        if self.outputs is None and plain:
            names["outputs"] = names["states"]
        return names

    def build(self) -> LinearPlant:
        p = ca.SX.sym("p", len(self.parameters))
        a, b, e = (self._symbolic(key, p) for key in ("A", "B", "E" if self.E else "B"))
        c = self._symbolic("C", p) if self.C else ca.SX.eye(len(self.A))
        through = self._symbolic("D", p) if self.feeds_through else ca.SX(c.size1(), 0)
        for key, matrix in [("C", c), ("D", through)]:
            if not matrix.is_constant():
                raise SpecError(f"parameters cannot stand in {key}. Give its numbers.", key)
        equivalent = _continuous(a, b, e, self.sample_time) if self.sample_time else [a, b, e]
        period = self.sample_time or 1.0
        a, b, e = equivalent or [(a - ca.SX.eye(len(self.A))) / period, b / period, e / period]
        if self.feeds_through:  # the inputs as held are further states, which follow at this rate
            rate, count = ca.SX.sym("rate"), b.size2()
            p, follow = ca.vertcat(p, rate), rate * ca.SX.eye(count)
            a, b, c = ca.diagcat(a, -follow), ca.vertcat(b, follow), ca.horzcat(c, through)
            e = ca.vertcat(e, ca.SX(count, e.size2()))
        dynamics = _dynamics(a, b, e, p)
        matrices = ca.Function("matrices", [p], [a, b, e, c])
        sampling = self.sample_time or 0.0, not equivalent
        return LinearPlant(self, self.names(), dynamics, matrices, sampling)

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


def _dynamics(a: ca.SX, b: ca.SX, e: ca.SX, p: ca.SX) -> ca.Function:
    """In a large plant, the numbers of A are one matrix product, and only its formulas are unrolled."""
    names = ["t", "x", "u", "disturbance", "parameters"]
    x, u, d = (ca.SX.sym(name, each.size2()) for name, each in zip("xud", (a, b, e), strict=True))

    def unrolled(of_state: ca.SX) -> ca.Function:
        derivative = ca.densify(of_state @ x + b @ u + e @ d)
        return ca.Function("linear", [ca.SX.sym("t"), x, u, d, p], [derivative], names, ["xdot"])

    if a.nnz() <= _UNROLLED_ENTRIES:
        return unrolled(a)
    is_formula = ca.DM(a.sparsity(), ca.which_depends(a.nz[:], p, 1, True) if p.numel() else 0)
    formula_entries = ca.project(a, ca.sparsify(is_formula).sparsity())
    numbers = ca.evalf(ca.project(a, ca.sparsify(1 - ca.densify(is_formula)).sparsity()))
    others = unrolled(formula_entries)
    given = others.mx_in()
    derivative = others(*given) + ca.MX(numbers) @ given[1]
    return ca.Function("linear", given, [derivative], names, ["xdot"])


def _realised(table: dict[str, Any]) -> dict[str, Any]:
    """The same table, with matrices in place of its transfer function."""
    numerator, denominator = transfer_function.taken_from(table, "plant", "ABCDE")
    constants = _Constants.read({"parameters": table.get("parameters", {})}).parameters
    found = transfer_function.matrices(numerator, denominator, constants)
    with under("denominator"):
        found = _with_a_state(found)
    return found | {"outputs": [f"y{i + 1}" for i in range(len(found["C"]))]} | table


def _with_a_state(matrices: dict[str, Any]) -> dict[str, Any]:
    if "A" not in matrices:
        raise SpecError("a constant gain has no state. Give at least one pole.")
    return matrices


def _continuous(a: ca.SX, b: ca.SX, e: ca.SX, sample_time: float) -> list[ca.SX] | None:
    """The continuous matrices that give these when the inputs are held, if there are any.

    With them a discrete plant can also be flown at sample times that are no multiple of its own.
    """
    top = ca.horzcat(a, b, e)
    if not top.is_constant():
        return None
    whole = np.eye(top.size2())
    whole[: top.size1()] = ca.DM(top).full()
    poles = np.linalg.eigvals(whole)
    if ((poles.real < 1e-9) & (abs(poles.imag) < 1e-9)).any():
        return None
    with warnings.catch_warnings(action="ignore"):
        generator = logm(whole).real
        if not abs(expm(generator) - whole).max() < 1e-10 * abs(whole).max():
            return None
    edges = np.cumsum([a.size2(), b.size2()])
    parts = np.hsplit(generator[: top.size1()] / sample_time, edges)
    return [ca.SX(ca.sparsify(ca.DM(part))) for part in parts]
