"""Any Python function as a control law."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

import casadi as ca
from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator

from ctrldesign.arrays import Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.python_law import PythonLaw
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft

_NO_DERIVATIVES = "the law is a Python function, whose derivatives and states are not known"


def _callable(law: Any) -> Callable[..., Any]:
    if isinstance(law, type):
        raise SpecError(f"this is a class. Give an instance of it, as in {law.__name__}().")
    if not callable(law):
        raise SpecError("expected a function f(t, y, target, health) that returns the command.")
    return law


def _name_of(law: Callable[..., Any]) -> str:
    return str(getattr(law, "__name__", type(law).__name__))


class Custom(Method):
    """`Custom(sample_time=..., law=f)`, where `f(t, y, target, health)` returns the command.

    If `f` has a method `reset()`, that is called before each run.
    """

    model_config = ConfigDict(serialize_by_alias=True)

    method: Literal["custom"] = "custom"
    function: Annotated[Any, PlainValidator(_callable), PlainSerializer(_name_of)] = Field(
        alias="law"
    )

    plant_kinds: ClassVar[tuple[str, ...] | None] = None
    needs_wheels_or_torquers: ClassVar[bool] = False
    reads_state: ClassVar[bool] = False
    predicts_by_default: ClassVar[bool] = False
    has_default_bandwidth: ClassVar[bool] = False

    @property
    def feeds_forward(self) -> bool:
        return False

    @property
    def why_not_stored(self) -> str:
        return (
            "a Custom law is Python code, and a saved or exported controller holds none. Keep the "
            'function in your own source, or give the law as "pid" or "linear"'
        )

    def takes_stand_ins(self, plant: Plant) -> bool:
        return False

    def check(self, plant: Plant) -> None:
        if self.guidance.plans:
            cause = "a Custom law is given the target, and no plan. Shape the reference within it."
            raise SpecError(cause, "guidance")
        super().check(plant)
        if self.estimator_for(plant):
            key = "estimator" if self.estimator else "estimate" if self.estimate else "predictor"
            cause = "this needs an estimator, and a Custom law is given only the measurement."
            raise SpecError(f"{cause} Remove it, and estimate within the law.", key)

    def design(self, plant: Plant) -> Design:
        note = (
            f'The law is the Python function "{_name_of(self.function)}". It is judged by its runs '
            "alone, and is neither saved nor exported."
        )
        return Design({}, Evidence([note]))

    def law(self, plant: Plant, numbers: Designed) -> Law:
        sizes = {
            "y": len(plant.measurements),
            "target": len(plant.default_target),
            "health": plant.actuator_count,
        }
        python = PythonLaw(self.function, sizes, len(plant.inputs), self.sample_time)

        def step(_: Expr, now: LawInput) -> LawOutput:
            command = python(now.measurement, now.target, now.health)
            if not plant.actuation.has_outside_actuators:
                return LawOutput(command)
            of_outside = command[as_spacecraft(plant).dipoles.start :]
            return LawOutput(command, commands_all=ca.norm_1(of_outside) > 0)

        return Law(
            step,
            not_smooth=_NO_DERIVATIVES,
            python=python,
            needs_reference=False,
            symbol=ca.MX,
            allocates=True,
        )
