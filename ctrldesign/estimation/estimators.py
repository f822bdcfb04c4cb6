"""The estimators that a controller can name, their defaults, and what they refuse."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import Field, StrictInt

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError, under
from ctrldesign.estimation import extended_kalman, observability
from ctrldesign.estimation.filter import Filter, Rest
from ctrldesign.estimation.joint_model import JointModel
from ctrldesign.estimation.moving_horizon import MovingHorizon
from ctrldesign.evidence import AddedStage, Evidence, Table
from ctrldesign.plants.general.plant import GeneralPlant, as_general, require_general
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Flag, Name, Number, Positive, Weight
from ctrldesign.spec.settings import Settings, one_of, require_known
from ctrldesign.synthesis import prediction

# Defaults, as standard deviations.
_EXACT = 1e-4  # of an output's span, where it has no noise
_ON_INPUTS = 0.01  # of an input's scale, in a sample
_ON_STATES = 0.003  # of a state's reach, in a sample
_FIRST_PARAMETER = 0.3  # of its value
_PARAMETER_DRIFT = 3e-4  # of its value, in a sample
_FIRST_LOAD = 0.03  # of the input's scale
_LOAD_DRIFT = 1e-3  # of the input's scale, in a sample


class Estimator(Settings):
    """The measurements' noise is the plant's `noise`."""

    kind: str
    initial: dict[Name, Number] | None = None
    """The states' first guess. By default, the operating point."""
    initial_deviation: dict[Name, Positive] | None = None
    """Its standard deviation. By default, a state's typical travel, and 30 % of a parameter."""
    process_noise: dict[Name, Weight] | None = None
    """The standard deviation of a state's or parameter's change in a sample. Naming one state zeroes
    the others'. By default, 1 % of each input's half range, 0.3 % of each state's travel and 0.03 %
    of each parameter."""
    loads: Flag | None = None
    """Also estimates each input's steady load, where observable. It is on by default, unless there is
    `estimate`, `variations`, a typed cost or `process_noise`."""

    full_name: ClassVar[str]

    @abstractmethod
    def filter(self, model: JointModel, numbers: Designed) -> Filter: ...

    def check(self, plant: Plant, sample_time: float, estimate: Sequence[str], named: bool) -> None:
        """Unless it is `named`, the spec has no key `estimator` for a message to point at."""
        key = "estimator" if named else "method"
        require_general(plant, key)
        plant = as_general(plant.as_flown(sample_time))
        require_known(estimate, list(plant.named_parameters), "parameter", "estimate")
        if len(set(estimate)) < len(estimate):
            raise SpecError("a parameter is listed twice. List it once.", "estimate")
        if len(names := [*plant.states, *estimate]) > limits.ESTIMATED:
            cause = f"an estimator takes at most {limits.ESTIMATED} states and parameters. Reduce the plant."
            raise SpecError(cause, key)
        with under(key):
            require_known(self.initial or {}, plant.states, "state", "initial")
            for table in ("initial_deviation", "process_noise"):
                require_known(
                    getattr(self, table) or {}, names, "state or estimated parameter", table
                )
        probes, no_loads = prediction.probes(plant, sample_time), np.zeros(len(plant.inputs))
        trials: list[tuple[Sequence[str], str]] = [([], key)]
        if estimate:
            trials.append((estimate, "estimate"))
        for unknown, at in trials:
            model = JointModel(plant, sample_time, unknown, np.array([4, 1]), no_loads)
            if hidden := [names[i] for i in np.flatnonzero(observability.hidden(model, probes))]:
                remedy = (
                    "estimate fewer parameters"
                    if unknown
                    else "leave such a state out of the plant"
                )
                raise SpecError(
                    f"the outputs ({', '.join(plant.output_names[:8])}) cannot reveal "
                    f"{' and '.join(hidden[:8])}, whatever the inputs do: other values would give the same "
                    f"readings. Measure more, or {remedy}.",
                    at,
                )

    def design(
        self, plant: GeneralPlant, sample_time: float, estimate: Sequence[str], tracks: bool
    ) -> tuple[Designed, Evidence]:
        """`tracks` says whether the law would cancel a steady load."""
        probes, n = prediction.probes(plant, sample_time), len(plant.states)
        wanted = (
            tracks and not (estimate or self.process_noise) if self.loads is None else self.loads
        )
        loads = observability.revealed_loads(plant) if wanted else np.zeros(len(plant.inputs))
        steps = prediction.steps_for(plant, sample_time, [plant.parameters] if estimate else [])
        model = JointModel(plant, sample_time, estimate, steps, loads)
        names = [*plant.states, *estimate]
        values = np.array([abs(plant.named_parameters[name]) or 1.0 for name in estimate])
        of_loads = plant.input_scale[loads > 0]

        def given(table: dict[str, float] | None, defaults: Array) -> Array:
            typed = [
                (table or {}).get(name, each) for name, each in zip(names, defaults, strict=False)
            ]
            return np.append(typed, defaults[len(typed) :])

        first = given(self.initial, model.joined(plant.rest_state))
        deviation = np.concatenate([probes.span, _FIRST_PARAMETER * values, _FIRST_LOAD * of_loads])
        on_states, on_inputs = _ON_STATES, _ON_INPUTS
        if set(self.process_noise or {}) & set(plant.states):
            on_states = on_inputs = 0.0
        drifts = np.concatenate(
            [on_states * probes.reach, _PARAMETER_DRIFT * values, _LOAD_DRIFT * of_loads]
        )
        a, b, _, _ = map(np.nan_to_num, plant.jacobians())
        pushed = plant.stepping.discretised(a, b, sample_time)[1] * plant.input_scale
        noises = np.hstack(
            [
                np.diag(given(self.process_noise, drifts)),
                np.eye(model.size, n) @ pushed * on_inputs,
            ]
        )
        jacobians = abs(
            np.nan_to_num(
                [model.seen(model.joined(each))[1].full()[:, :n] for each in probes.states[::8]]
            )
        )
        exact = _EXACT * np.median(jacobians @ probes.span, axis=0)
        noise = plant.sensing.output_noise if plant.sensing.output_noise.size else 0 * exact
        numbers = {
            "estimator_steps": steps,
            "estimator_loads": loads,
            "estimator_first": first,
            "estimator_deviation": given(self.initial_deviation, deviation),
            "estimator_process": np.transpose(np.linalg.qr(noises.T, "r")),
            "estimator_noise": np.where(noise > 0, noise, np.where(exact > 0, exact, _EXACT)),
        }
        settled = np.sqrt(
            abs(
                np.diag(
                    model.settled(
                        numbers, Rest(plant.rest_state, plant.rest_input, plant.parameters)
                    )[1]
                )
            )
        )
        numbers["estimator_spread"] = np.clip(settled, _EXACT * deviation, deviation)
        return numbers, self._evidence(
            names + [f"load on {plant.inputs[i]}" for i in np.flatnonzero(loads)], numbers
        )

    def _evidence(self, names: list[str], numbers: Designed) -> Evidence:
        columns = [
            numbers[f"estimator_{key}"] for key in ("first", "deviation", "process", "spread")
        ]
        columns[2] = np.linalg.norm(columns[2], axis=1)
        header = [
            "",
            "First guess",
            "Its deviation",
            "Process noise in a sample",
            "Deviation at rest",
        ]
        rows = [[name, *values] for name, *values in zip(names, *columns, strict=True)]
        caption = (
            "These are standard deviations that the estimator assumes. Defaults are filled in."
        )
        return Evidence(
            tables=[Table(f"The estimator ({self.kind})", header, rows, caption)],
        )

    def described(self, estimate: Sequence[str], numbers: Designed, is_default: bool) -> AddedStage:
        unknowns = ["the state", *estimate]
        if numbers["estimator_loads"].any():
            unknowns.append("a steady load on the inputs")
        cause = "The key estimator asks for it."
        if is_default and estimate:
            cause = "It is the default estimator for the key estimate."
        elif is_default:
            cause = "It is the default where the outputs do not give a state that is needed."
        effect = f"It estimates {' and '.join(unknowns)}, and the law acts on the estimates."
        return AddedStage(self.full_name, f"{effect} {cause}")

    def build(
        self, plant: GeneralPlant, sample_time: float, estimate: Sequence[str], numbers: Designed
    ) -> Filter:
        model = JointModel(
            plant, sample_time, estimate, numbers["estimator_steps"], numbers["estimator_loads"]
        )
        return self.filter(model, numbers)


class Ekf(Estimator):
    """The extended Kalman filter, tuned to the plant's `noise`."""

    kind: Literal["ekf"] = "ekf"
    full_name: ClassVar[str] = "extended Kalman filter"

    def filter(self, model: JointModel, numbers: Designed) -> Filter:
        return extended_kalman.build(model, numbers)


class Mhe(Estimator):
    """The moving-horizon estimator, which respects the states' limits."""

    kind: Literal["mhe"] = "mhe"
    full_name: ClassVar[str] = "moving-horizon estimator"
    window: Annotated[StrictInt, Field(ge=2, le=limits.WINDOW)] = 15
    """How many measurements it fits."""
    iterations: Annotated[Count, Field(le=50)] = 4
    """The most Gauss-Newton steps in a sample."""

    def filter(self, model: JointModel, numbers: Designed) -> Filter:
        return MovingHorizon(model, numbers, self.window, self.iterations).filter()


if TYPE_CHECKING:
    AnyEstimator: TypeAlias = Estimator
else:
    AnyEstimator = one_of("kind", [Ekf, Mhe], shorthand=True)
