"""A plant typed as equations."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictStr, model_validator
from scipy.linalg import null_space
from scipy.optimize import least_squares

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.plants.general import rest
from ctrldesign.plants.general.casadi_formulas import as_formulas
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.general.settings import GeneralSettings, Names
from ctrldesign.spec import formulas, limits
from ctrldesign.spec.quantities import Duration, Name
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.integrators import exponential_step, exponential_weights, runge_kutta

_MOST_STEPS = 20
_TRIED_POINTS = 200
_LISTED = 30
_MOST_OUTPUTS = limits.STATES


class Equations(GeneralSettings):
    """x' = f(x, u), in the user's own units. Time is in the unit of `sample_time`."""

    kind: Literal["equations"] = "equations"
    states: Names
    """The states' names, in the order of the measurement and the target unless there are `outputs`."""
    inputs: Names
    """The inputs' names. A scenario's `disturbance` is added to the inputs."""
    definitions: Annotated[dict[Name, StrictStr], Field(max_length=20_000)] = {}
    """Named formulas, which later ones and the derivatives may use."""
    derivatives: dict[Name, StrictStr | float] | None = None
    """A formula for each state. In Python, also a CasADi function (x, u) -> x'."""
    updates: dict[Name, StrictStr | float] | None = None
    """In place of `derivatives`, for a discrete plant: a formula for each state's next value."""
    sample_time: Duration | None = None
    """The time that one of those updates takes."""
    outputs: (
        Annotated[dict[Name, StrictStr], Field(min_length=1, max_length=_MOST_OUTPUTS)]
        | Names
        | None
    ) = None
    """What is measured: named formulas in the states, or a list of states and definitions. The
    measurement and the target then hold these. By default, every state."""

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
            raise SpecError(cause + " Not in both." * bool(self.updates), "derivatives")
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
        slopes, outputs = [], []
        for name in self.states:
            with under(key, name, collect=found):
                slopes.append(_parsed(str(motion[name]), names))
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
        slope = ca.densify(ca.vcat(slopes))
        slope = (slope - x) / self.sample_time if self.sample_time else slope
        dynamics = ca.Function(
            "equations", [ca.SX.sym("t"), x, u, d, p], [slope], arguments, ["xdot"]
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


class EquationsPlant(GeneralPlant):
    settings: Equations
    time_unit = ""
    stiff = True
    least_substeps = 8
    linear_enough = False

    def __init__(
        self, settings: Equations, dynamics: ca.Function, reading: ca.Function | None
    ) -> None:
        self._reading, self.output_names = reading, list(settings.measured or settings.states)
        self.period, self.by_differences = settings.sample_time or 0.0, bool(settings.sample_time)
        super().__init__(settings, dynamics, settings.states, settings.inputs)

    def named(self, state: Expr, command: Expr, parameters: Expr) -> dict[str, Expr]:
        return super().named(state, command, parameters) | self.settings.named(
            state, command, parameters
        )

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        return self._reading(state, parameters) if self._reading else state

    @property
    def outputs_vary(self) -> bool:
        return bool(self._reading and self._reading.sparsity_jac(1, 0).nnz())

    @property
    def state_is_measured(self) -> bool:
        return set(self.states) <= set(self.measurements)

    def state_from(self, measurement: Expr) -> Expr:
        if self.state_is_measured:
            return measurement[[self.measurements.index(name) for name in self.states], 0]
        change = measurement - self.measure(ca.DM(self.rest_state))
        return (
            self.rest_state
            + ca.sparsify(ca.DM(np.linalg.pinv(np.nan_to_num(self.jacobians()[3])))) @ change
        )

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        if self.by_differences:
            for _ in range(round(sample_time / self.period)):
                state = state + self.period * self.slope(state, command)
            return state
        linear = self.jacobians()[0]
        needed = math.ceil(2 * abs(np.linalg.eigvals(linear)).max() * sample_time)
        if needed <= _MOST_STEPS:
            return runge_kutta(lambda x: self.slope(x, command), state, sample_time, max(needed, 2))
        weights = exponential_weights(linear, sample_time / 2)
        for _ in range(2):
            state = exponential_step(lambda _, x: self.slope(x, command), state, weights)
        return state

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        return self._resting(target, ca.DM(0, 1))

    @cached_property
    def _resting(self) -> ca.Function:
        return self._rest_function(self.parameters)

    def _rest_function(self, parameters: Expr) -> ca.Function:
        if not set(self.tracked) <= set(self.states):
            return super()._rest_function(parameters)
        tracked = [self.states.index(name) for name in self.tracked]
        return rest.of_states(self, tracked, self._must_rest, parameters)

    @cached_property
    def _must_rest(self) -> list[int]:
        """The tracked states, and the free ones that act on what is tracked and can move both ways."""
        if not (self.settings.tracked or self.settings.outputs):
            return list(range(len(self.states)))
        acts = ca.DM(self.dynamics.sparsity_jac(1, 0), 1).full() > 0
        state, tracked = ca.SX.sym("x", len(self.states)), np.isin(self.states, self.tracked)
        needed = np.array(ca.which_depends(self.target_of(state), state, 1, False))
        for _ in self.states:
            needed = needed | acts[needed].any(axis=0)
        return np.flatnonzero(tracked | (needed & ~self._one_way)).tolist()

    @cached_property
    def _one_way(self) -> NDArray[np.bool_]:
        """Which states, like a fuel's mass, move in one direction at every point that is tried."""
        typical = self.initial_state(Initial(state=self.settings.typical_start))
        middle = np.append(typical, np.zeros(len(self.inputs)))
        lower, upper = np.hstack([self.state_limits, self.input_limits])
        random = np.random.default_rng(0)
        spread = random.uniform(-1, 1, (_TRIED_POINTS, len(middle)))
        sizes = (1 + abs(middle)) * 10 ** random.uniform(-2, 2, spread.shape)
        points = np.hsplit(np.clip(middle + spread * sizes, lower, upper), [len(self.states)])
        slopes = self.dynamics(0, points[0].T, points[1].T, 0, self.parameters).full()
        return (slopes > 0).any(axis=1) != (slopes < 0).any(axis=1)

    def resting_near(self, measurement: Expr) -> Expr:
        return self.resting_at(self.target_of(self.state_from(measurement)))[0]

    def target_remarks(self, initial: Initial, target: Target) -> list[str]:
        """A state that the target leaves out is solved for, which needs rest to fix its value."""
        given = target.state or {}
        left_out = [
            i for i, name in enumerate(self.states) if name in self.tracked and name not in given
        ]
        if given and left_out:
            (goal, command), start = self.trim(given), self.initial_state(initial)
            a, b, _, _ = self.jacobians_at(goal, command)
            sizes = np.append(1 + abs(goal[left_out]), self.input_scale)
            slopes = np.nan_to_num(np.hstack([a[:, left_out], b]) * sizes)
            loose = np.linalg.norm(null_space(slopes, 1e-5), axis=1) > 0.5
            for i in (i for i, is_loose in zip(left_out, loose, strict=False) if is_loose):
                if self._one_way[i] or abs(goal[i]) > 100 * (
                    1 + abs(start).max() + max(map(abs, given.values()))
                ):
                    names = ", ".join(f'"{name}"' for name in given)
                    raise SpecError(
                        f"the target leaves out {self.states[i]}, and rest does not fix it: the "
                        f"trim put it at {goal[i]:.6g}. To leave it free, give the plant "
                        f"tracked = [{names}]. Otherwise give its value here.",
                        "state",
                    )
        return super().target_remarks(initial, target)

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        names = self.states + self.inputs
        lower, upper = np.hstack([self.state_limits, self.input_limits])
        point = ca.SX.sym("point", len(names))
        slope = self.slope(point[: len(self.states)], point[len(self.states) :])[self._must_rest]
        if outputs := [name for name in held if name not in names]:
            wanted = np.array([held[name] for name in outputs])
            slope = ca.vertcat(slope, self.signals(outputs, point[: len(self.states)]) - wanted)
        function = ca.Function("trim", [point], [slope, ca.jacobian(slope, point)])
        start = self.settings.typical_start or {}
        if (
            self.settings.tracked or self.settings.outputs
        ):  # what is free and cannot rest stays where runs start
            loose = [name for i, name in enumerate(self.states) if i not in self._must_rest]
            held = {name: start.get(name, 0.0) for name in loose} | dict(held)
        free, found = [index for index, name in enumerate(names) if name not in held], []
        for filling, share in [(0.0, 0.5), (1.0, 0.75), (-1.0, 0.25)]:
            bounded = np.isfinite(upper - lower)
            between = np.where(bounded, lower, 0) + share * np.where(bounded, upper - lower, 0)
            guess = np.clip(np.where(bounded, between, filling), lower, upper)
            typical = start if filling else {}
            guess = np.array(
                [held.get(n, typical.get(n, g)) for n, g in zip(names, guess, strict=True)]
            )
            if solved := _nearest_rest(function, guess, free, lower, upper):
                found.append(solved)
                if solved[0] < 1e-9:
                    break
        if not found:
            raise SpecError(
                "the derivatives are not finite at the target. Check the formulas, and give each "
                "scenario's target.state, or the plant's operating_point."
            )
        best = min(found, key=lambda each: each[0])[1]
        return best[: len(self.states)], best[len(self.states) :]

    def describe(self) -> Evidence:
        form, settings = "next {}" if self.by_differences else "{}'", self.settings
        typed = {form.format(name): str(text) for name, text in settings.motion[1].items()}
        typed |= {f"output {name}": text for name, text in settings.measured.items()}
        rows = [list(item) for item in (typed | settings.definitions).items()][:_LISTED]
        drift = abs(flat(self.slope(self.rest_state, self.rest_input))).max()
        note = f"The largest derivative left at the operating point is {drift:.3g}."
        return (
            Evidence(tables=[Table("Equations", ["", "="], rows, "They are as typed in the spec.")])
            + super().describe()
            + Evidence([note])
        )


def _nearest_rest(
    function: ca.Function, guess: Array, free: list[int], lower: Array, upper: Array
) -> tuple[float, Array] | None:
    """The size of the least derivative near `guess`, and where that is."""

    def at(values: Array) -> Array:
        point = guess.copy()
        point[free] = values
        return point

    slope, jacobian = (each.full() for each in function(guess))
    if not (np.isfinite(slope).all() and np.isfinite(jacobian).all()):
        return None
    if not slope.any():
        return 0.0, guess
    try:
        fit = least_squares(
            lambda values: flat(function(at(values))[0]),
            np.clip(guess, lower, upper)[free],
            lambda values: function(at(values))[1].full()[:, free],
            (lower[free], upper[free]),
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=200,
        )
    except (ValueError, np.linalg.LinAlgError):  # it strayed to where the formulas are not finite
        return None
    return float(np.linalg.norm(fit.fun)), at(fit.x)
