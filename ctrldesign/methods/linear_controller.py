"""The user's own linear controller: matrices, a transfer function, a file or a system."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ValidationInfo, WithJsonSchema, model_validator

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.compensator import AsWritten, Compensator, Sensed, stepped
from ctrldesign.methods.base.method import Design
from ctrldesign.plants.general import matrix_files, transfer_function
from ctrldesign.plants.general.linear import Polynomial, TypedMatrix
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import formulas
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Flag, Unit
from ctrldesign.synthesis.realisation import System, constant_gain, equilibrated, tustin

_GROWS = 1e-6  # in a sample: a repeated pole on the unit circle is found no more exactly


class LinearController(AsWritten):
    """x' = A x + B e and u = C x + D e, where e is the target less the measurement.

    On a spacecraft e is -2 q_v, followed by the rate error if there are six inputs, and u is the
    body torque.
    """

    _READ_ONCE = ("system", "variables", *transfer_function.KEYS)

    method: Literal["linear"] = "linear"
    system: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    """As in a linear plant. A discrete one must have this sample time."""
    variables: matrix_files.Variables | None = None
    """As in a linear plant."""
    numerator: Polynomial = None
    """As in a linear plant."""
    denominator: Polynomial = None
    """As in a linear plant."""
    A: TypedMatrix | None = None
    """As in a linear plant. D defaults to zero, and alone is a constant gain."""
    B: TypedMatrix | None = None
    """As in a linear plant. D defaults to zero, and alone is a constant gain."""
    C: TypedMatrix | None = None
    """As in a linear plant. D defaults to zero, and alone is a constant gain."""
    D: TypedMatrix | None = None
    """As in a linear plant. D defaults to zero, and alone is a constant gain."""
    discrete: Flag = False
    """Whether typed matrices or coefficients are discrete. Otherwise Tustin's rule samples them."""

    @model_validator(mode="before")
    @classmethod
    def _as_matrices(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        system, variables, typed = matrix_files.Source.of(table, cls.model_fields)
        forms = [key for key in (*transfer_function.KEYS, *"ABCD") if key in typed]
        if system is not None and forms:
            raise SpecError("the controller is given twice. Keep this, or system.", forms[0])
        if variables:
            with under("system"):
                files = info.context or Files()
                model = matrix_files.stored_model(system, files, variables, {})
                is_stated = "discrete" in typed or variables.sample_time is not None
                if (model.period or 0) > 0 and not is_stated:
                    model.require_discrete()
                return _realised(_with_model(typed, model))
        if system is not None:
            with under("system"):
                return _with_model(typed, matrix_files.model_of(system))
        return _realised(typed)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in "ABCD" if getattr(self, key) is not None]
        if not given:
            raise SpecError(
                "there is no controller. Give system, numerator and denominator, or A to D."
            )
        if missing := [key for key in "ABC" if key not in given and given != ["D"]]:
            raise SpecError("this key is missing. Give A, B and C, or D alone.", missing[0])
        for key in given:
            self._matrix(key)
        if given != ["D"]:
            self._check_shapes()
        return self

    def _matrix(self, key: str) -> Array:
        """An entry may be a formula in numbers, such as "1 / 3"."""
        with under(key):
            rows = [
                [float(formulas.parse(each, {})) if isinstance(each, str) else each for each in row]
                for row in getattr(self, key) or [[0.0]]
            ]
            if not np.isfinite(rows).all():
                raise SpecError("an entry is not finite. Check it.")
        return np.array(rows)

    def _check_shapes(self) -> None:
        a, b, c, d = map(self._matrix, "ABCD")
        order, outputs, inputs = len(a), len(c), b.shape[1]
        wanted = {"A": (order, order), "B": (order, inputs), "C": (outputs, order)}
        for key, shape in wanted.items():
            if (given := np.shape(getattr(self, key))) != shape:
                cause = f"A has {order} rows, so {key} must be {shape[0]} by {shape[1]}"
                raise SpecError(f"{cause}, not {given[0]} by {given[1]}.", key)
        if d.any() and d.shape != (outputs, inputs):
            raise SpecError(f"D must have {outputs} rows and {inputs} columns.", "D")

    def check(self, plant: Plant) -> None:
        super().check(plant)
        effort, (outputs, inputs) = plant.effort, self._given().d.shape
        count = len(effort.error_labels)
        sizes = [count, 2 * count] if effort.angle_count else [count]
        if outputs == len(effort.labels) and inputs in sizes:
            self._sampled()
            return
        if effort.angle_count:
            wanted = (
                "3 inputs (the attitude error) or 6 (the rate error too), and 3 outputs (the body "
                "torque). For the same law on each axis, put it on the diagonal."
            )
        else:
            wanted = (
                f"an input for each tracked output ({', '.join(effort.error_labels[:10])}), and an "
                f"output for each of the plant's inputs ({', '.join(effort.labels[:10])}). "
                "To feed back fewer outputs, list them in the plant's `tracked`."
            )
        cause = f"the controller's size is {outputs} by {inputs} (outputs by inputs)."
        raise SpecError(f"{cause} It must have {wanted}", "method")

    def design(self, plant: Plant) -> Design:
        sampled = self._sampled()
        form = "as it is given" if self.discrete else "sampled by Tustin's rule"
        notes = [
            f"The user's own linear controller, of order {len(sampled.a)}, {form}. "
            "It has no anti-windup."
        ]
        if abs(np.linalg.eigvals(sampled.a)).max(initial=0) > 1 + _GROWS:
            hint = "" if self.discrete else " If it was meant in z, add discrete = true."
            notes.append(f"The controller is unstable by itself, so saturation can lose it.{hint}")
        return Design(sampled._asdict(), Evidence(notes))

    def compensator(self, plant: Plant, numbers: Designed) -> Compensator:
        system = System(*(numbers[name] for name in System._fields))

        def step(memory: Expr, sensed: Sensed) -> tuple[Expr, Expr]:
            return stepped(system, memory, sensed.errors[: system.d.shape[1]])

        return Compensator(step, len(system.a))

    def _given(self) -> System:
        if self.A is None:
            return constant_gain(self._matrix("D"))
        a, b, c, d = map(self._matrix, "ABCD")
        return System(a, b, c, d if d.any() else np.zeros((len(c), b.shape[1])))

    def _sampled(self) -> System:
        system = self._given()
        if not len(system.a):
            return system
        if self.discrete:
            return equilibrated(system)
        if np.isclose(np.linalg.eigvals(system.a), 2 / self.sample_time).any():
            cause = "the controller has a pole at 2 / sample_time, where Tustin's rule fails."
            raise SpecError(f"{cause} Change the sample time.", "sample_time")
        return tustin(equilibrated(system), self.sample_time)


def _realised(table: dict[str, Any]) -> dict[str, Any]:
    """The same table, with matrices in place of any transfer function."""
    if not set(transfer_function.KEYS) & set(table):
        return table
    numerator, denominator = transfer_function.taken_from(table, "controller", "ABCD")
    return table | transfer_function.matrices(numerator, denominator, {})


def _with_model(typed: dict[str, Any], model: matrix_files.StoredModel) -> dict[str, Any]:
    """The table with the model's matrices, once its sample time is known to fit."""
    if model.dead_times:
        raise SpecError(
            f"the controller has a dead time in {model.dead_times[0]}, which would be lost. Make it "
            "states of the controller, as MATLAB's absorbDelay does, or give it to the plant."
        )
    table = typed | {
        key: model.table[key] for key in (*"ABCD", *transfer_function.KEYS) if key in model.table
    }
    if model.period is None:
        return table
    is_discrete = model.period != 0
    if typed.get("discrete", is_discrete) != is_discrete:
        kind = "discrete" if is_discrete else "continuous"
        raise SpecError(f"{model.period_source} says that it is {kind}. Remove the key discrete.")
    if model.period > 0:
        _require_period(table.setdefault("sample_time", model.period), model)
    return table | {"discrete": is_discrete}


def _require_period(typed: Any, model: matrix_files.StoredModel) -> None:
    try:
        sample_time = Unit("s", above=0).read(typed)
    except SpecError:  # the key's own check reports it, in its place
        return
    if not math.isclose(sample_time, model.period or 0, rel_tol=1e-6):
        raise SpecError(
            f"{model.period_source} is {model.period:g} s, and sample_time is {sample_time:g} s. "
            f"Set sample_time = {model.period:.12g}, or sample the controller again."
        )
