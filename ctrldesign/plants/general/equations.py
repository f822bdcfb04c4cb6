"""A plant typed as equations. Every state is measured."""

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
from ctrldesign.plants.general.casadi_formulas import as_formulas
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.general.settings import GeneralSettings, Names
from ctrldesign.spec import formulas
from ctrldesign.spec.quantities import Name
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.algebra import clip, solve_definite
from ctrldesign.symbolic.integrators import exponential_step, exponential_weights, runge_kutta
from ctrldesign.symbolic.loops import all_finite

_TRIM_STEPS = 8
_MOST_STEPS = 20
_MOST_STATES_MOVED = 12  # the Newton steps run every sample, and grow with the cube of this
_INPUT_EASE, _FREE_EASE = 1e4, 1e8
_TRIED_POINTS = 200
_LISTED = 30


class Equations(GeneralSettings):
    """x' = f(x, u), in the user's own units. Time is in the unit of `sample_time`."""

    kind: Literal["equations"] = "equations"
    states: Names
    """The states' names, in the order of the measurement and the target."""
    inputs: Names
    """The inputs' names. A scenario's `disturbance` is added to the inputs."""
    definitions: Annotated[dict[Name, StrictStr], Field(max_length=20_000)] = {}
    """Named formulas, which later ones and the derivatives may use."""
    derivatives: dict[Name, StrictStr | float]
    """A formula for each state. In Python, also a CasADi function (x, u) -> x'."""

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
        groups = {"states": self.states, "inputs": self.inputs}
        self.check_names(groups | {"definitions": list(self.definitions)}, in_formulas=True)
        require_known(self.derivatives, self.states, "state", "derivatives")
        if missing := [name for name in self.states if name not in self.derivatives]:
            raise SpecError(f'the state "{missing[0]}" has no formula. Add one.', "derivatives")
        self.build()
        return self

    def build(self) -> EquationsPlant:
        sizes = [len(self.states), len(self.inputs), len(self.inputs), len(self.parameters)]
        x, u, d, p = (ca.SX.sym(name, size) for name, size in zip("xudp", sizes, strict=True))
        symbols = ca.vertsplit(ca.vertcat(x, u + d, p))
        names = dict(zip([*self.states, *self.inputs, *self.parameters], symbols, strict=True))
        found: list[Complaint] = []
        for name, text in self.definitions.items():
            with under("definitions", name):
                names[name] = _parsed(text, names)
        slopes = []
        for name in self.states:
            with under("derivatives", name, collect=found):
                slopes.append(_parsed(str(self.derivatives[name]), names))
        if found:
            raise SpecError(found)
        arguments = ["t", "x", "u", "disturbance", "parameters"]
        slope = ca.densify(ca.vcat(slopes))
        dynamics = ca.Function(
            "equations", [ca.SX.sym("t"), x, u, d, p], [slope], arguments, ["xdot"]
        )
        return EquationsPlant(self, dynamics, self.states, self.inputs)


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

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        linear = self.jacobians()[0]
        needed = math.ceil(2 * abs(np.linalg.eigvals(linear)).max() * sample_time)
        if needed <= _MOST_STEPS:
            return runge_kutta(lambda x: self.slope(x, command), state, sample_time, max(needed, 2))
        weights = exponential_weights(linear, sample_time / 2)
        for _ in range(2):
            state = exponential_step(lambda _, x: self.slope(x, command), state, weights)
        return state

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        """A fixed number of Newton steps, so that a new target needs no solver."""
        return self._resting(target)

    @cached_property
    def _resting(self) -> ca.Function:
        """First the input that best holds the target, then the nearest true state of rest."""
        prescribed = ca.SX.sym("target", len(self.tracked))
        state, command = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.inputs))
        target = ca.SX(self.rest_state)
        target[[self.states.index(name) for name in self.tracked]] = prescribed
        residual = self.slope(state, command)[self._must_rest]
        effect = ca.jacobian(residual, command)
        gram = effect.T @ effect
        damped = gram + ca.diag(1e-9 * ca.diag(gram) + 1e-300)
        improved = clip(command - solve_definite(damped, effect.T @ residual), *self.input_limits)
        step = ca.Function(
            "trim", [command, state], [ca.if_else(all_finite(improved), improved, command)]
        )
        holding = ca.DM(self.rest_input)
        for _ in range(_TRIM_STEPS):
            holding = step(holding, target)
        point = start = ca.vertcat(target, holding)
        if len(self.states) <= _MOST_STATES_MOVED:
            both = ca.vertcat(state, command)
            slopes = ca.jacobian(residual, both)
            # The input is all but free to move, and the state moves as little as it can.
            ease = _INPUT_EASE * ca.sumsqr(slopes[:, : len(self.states)]) / (ca.diag(gram) + 1e-300)
            free = np.where(np.isin(self.states, self.tracked), 1.0, _FREE_EASE)
            eased = ca.diag(ca.vertcat(free, ease * free.max())) @ slopes.T
            normal = slopes @ eased
            pull = solve_definite(normal + ca.diag(1e-14 * ca.diag(normal) + 1e-300), residual)
            newton = ca.Function("rest", [both], [both - eased @ pull, ca.norm_2(residual)])
            for _ in range(_TRIM_STEPS // 2):
                point = newton(point)[0]
            point = ca.if_else(newton(point)[1] < 1e-3 * newton(start)[1], point, start)
        rest = [point[: len(self.states)], clip(point[len(self.states) :], *self.input_limits)]
        return ca.Function("resting", [prescribed], rest)

    @cached_property
    def _must_rest(self) -> list[int]:
        """The tracked states, and the free ones that act on them and can move both ways."""
        if not self.settings.tracked:
            return list(range(len(self.states)))
        acts = ca.DM(self.dynamics.sparsity_jac(1, 0), 1).full() > 0
        needed = tracked = np.isin(self.states, self.tracked)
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
        return self.resting_at(self.target_of(measurement))[0]

    def target_remarks(self, initial: Initial, target: Target) -> list[str]:
        """A state that the target leaves out is solved for, which needs rest to fix its value."""
        given = target.state or {}
        left_out = [
            i for i, name in enumerate(self.states) if name in self.tracked and name not in given
        ]
        if given and left_out:
            (rest, command), start = self.trim(given), self.initial_state(initial)
            a, b, _, _ = self.jacobians_at(rest, command)
            sizes = np.append(1 + abs(rest[left_out]), self.input_scale)
            slopes = np.nan_to_num(np.hstack([a[:, left_out], b]) * sizes)
            loose = np.linalg.norm(null_space(slopes, 1e-5), axis=1) > 0.5
            for i in (i for i, is_loose in zip(left_out, loose, strict=False) if is_loose):
                if self._one_way[i] or abs(rest[i]) > 100 * (
                    1 + abs(start).max() + max(map(abs, given.values()))
                ):
                    names = ", ".join(f'"{name}"' for name in given)
                    raise SpecError(
                        f"the target leaves out {self.states[i]}, and rest does not fix it: the "
                        f"trim put it at {rest[i]:.6g}. To leave it free, give the plant "
                        f"tracked = [{names}]. Otherwise give its value here.",
                        "state",
                    )
        return super().target_remarks(initial, target)

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        names = self.states + self.inputs
        lower, upper = np.hstack([self.state_limits, self.input_limits])
        point = ca.SX.sym("point", len(names))
        slope = self.slope(point[: len(self.states)], point[len(self.states) :])[self._must_rest]
        function = ca.Function("trim", [point], [slope, ca.jacobian(slope, point)])
        start = self.settings.typical_start or {}
        if self.settings.tracked:  # what is free and cannot rest stays where runs start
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
        typed = {f"{name}'": str(text) for name, text in self.settings.derivatives.items()}
        rows = [list(item) for item in (typed | self.settings.definitions).items()][:_LISTED]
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
