"""A plant typed as equations, in flight: its samples, its trim and its states of rest."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.linalg import null_space

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.aspects.stepping import Stepping
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.plants.general import rest
from ctrldesign.plants.general.aspects.equilibria import GeneralEquilibria
from ctrldesign.plants.general.aspects.sensing import GeneralSensing
from ctrldesign.plants.general.aspects.targets import GeneralTargets
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.symbolic.integrators import exponential_step, exponential_weights, runge_kutta
from ctrldesign.symbolic.sparsity import dependences, upstream

if TYPE_CHECKING:
    from ctrldesign.plants.general.equations import Equations

_MOST_STEPS = 20
_SLIGHT = 1e-9  # of a signal's range
_TRIED_POINTS = 200
_LISTED = 30


class EquationsPlant(GeneralPlant):
    settings: Equations
    time_unit = ""

    def __init__(
        self, settings: Equations, dynamics: ca.Function, reading: ca.Function | None
    ) -> None:
        self._reading, self.output_names = reading, list(settings.measured or settings.states)
        period = settings.sample_time or 0.0
        self.stepping = Stepping(
            period, by_differences=bool(period), least_substeps=8, linear_enough=False, stiff=True
        )
        super().__init__(settings, dynamics, settings.states, settings.inputs)

    @property
    def sensing(self) -> GeneralSensing:
        return _EquationsSensing(self)

    @property
    def equilibria(self) -> GeneralEquilibria:
        return _EquationsEquilibria(self)

    @property
    def targets(self) -> GeneralTargets:
        return _EquationsTargets(self)

    def named(self, state: Expr, command: Expr, parameters: Expr) -> dict[str, Expr]:
        return super().named(state, command, parameters) | self.settings.named(
            state, command, parameters
        )

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        return self._reading(state, parameters) if self._reading else state

    @property
    def outputs_vary(self) -> bool:
        return bool(self._reading and self._reading.sparsity_jac(1, 0).nnz())

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        if self.stepping.by_differences:
            for _ in range(self.stepping.periods_in(sample_time)):
                state = self.stepping.discrete_step(state, self.derivative(state, command))
            return state
        linear = self.jacobians()[0]
        needed = math.ceil(2 * abs(np.linalg.eigvals(linear)).max() * sample_time)
        if needed <= _MOST_STEPS:
            return runge_kutta(
                lambda x: self.derivative(x, command), state, sample_time, max(needed, 2)
            )
        weights = exponential_weights(linear, sample_time / 2)
        for _ in range(2):
            state = exponential_step(lambda _, x: self.derivative(x, command), state, weights)
        return state

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        return self._resting(target, ca.DM(0, 1))

    @cached_property
    def _resting(self) -> ca.Function:
        return self._rest_function(self.parameters)

    def _rest_function(self, parameters: Expr) -> ca.Function:
        if not set(self.targets.tracked) <= set(self.states):
            return super()._rest_function(parameters)
        tracked = [self.states.index(name) for name in self.targets.tracked]
        return rest.of_states(self, tracked, self.must_rest, parameters)

    @cached_property
    def must_rest(self) -> list[int]:
        """The tracked states, and the free ones that act on what is tracked and can move both ways."""
        if not (self.settings.tracked or self.settings.outputs):
            return list(range(len(self.states)))
        state = ca.SX.sym("x", len(self.states))
        tracked = np.isin(self.states, self.targets.tracked)
        in_target = ca.which_depends(self.target_of(state), state, 1, False)
        needed = upstream(dependences(self.dynamics, self.dynamics.index_in("x")), in_target)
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
        derivatives = self.dynamics(0, points[0].T, points[1].T, 0, self.parameters).full()
        return (derivatives > 0).any(axis=1) != (derivatives < 0).any(axis=1)

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        names = self.states + self.inputs
        lower, upper = np.hstack([self.state_limits, self.input_limits])
        point = ca.SX.sym("point", len(names))
        derivative = self.derivative(point[: len(self.states)], point[len(self.states) :])[
            self.must_rest
        ]
        if outputs := [name for name in held if name not in names]:
            wanted = np.array([held[name] for name in outputs])
            derivative = ca.vertcat(
                derivative, self.signals(outputs, point[: len(self.states)]) - wanted
            )
        function = ca.Function("trim", [point], [derivative, ca.jacobian(derivative, point)])
        start = self.settings.typical_start or {}
        if (
            self.settings.tracked or self.settings.outputs
        ):  # what is free and cannot rest stays where runs start
            loose = [name for i, name in enumerate(self.states) if i not in self.must_rest]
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
        best = _without_rounding(function, min(found, key=lambda each: each[0])[1], lower, upper)
        return best[: len(self.states)], best[len(self.states) :]

    def describe(self) -> Evidence:
        form, settings = "next {}" if self.stepping.by_differences else "{}'", self.settings
        typed = {form.format(name): str(text) for name, text in settings.motion[1].items()}
        typed |= {f"output {name}": text for name, text in settings.measured.items()}
        rows = [list(item) for item in (typed | settings.definitions).items()][:_LISTED]
        drift = abs(flat(self.derivative(self.rest_state, self.rest_input))).max()
        note = f"The largest derivative left at the operating point is {drift:.3g}."
        return (
            Evidence(tables=[Table("Equations", ["", "="], rows, "They are as typed in the spec.")])
            + super().describe()
            + Evidence([note])
        )


class _EquationsSensing(GeneralSensing):
    _plant: EquationsPlant

    @property
    def state_is_measured(self) -> bool:
        return set(self._plant.states) <= set(self._plant.measurements)

    def state_from(self, measurement: Expr) -> Expr:
        if self.state_is_measured:
            return measurement[
                [self._plant.measurements.index(name) for name in self._plant.states], 0
            ]
        change = measurement - self._plant.measure(ca.DM(self._plant.rest_state))
        return (
            self._plant.rest_state
            + ca.sparsify(ca.DM(np.linalg.pinv(np.nan_to_num(self._plant.jacobians()[3])))) @ change
        )


class _EquationsEquilibria(GeneralEquilibria):
    _plant: EquationsPlant

    def resting_near(self, measurement: Expr) -> Expr:
        return self._plant.resting_at(
            self._plant.target_of(self._plant.sensing.state_from(measurement))
        )[0]


class _EquationsTargets(GeneralTargets):
    _plant: EquationsPlant

    def remarks(self, initial: Initial, target: Target) -> list[str]:
        """A state that the target leaves out is solved for, which needs rest to fix its value."""
        given = target.state or {}
        left_out = [
            i
            for i, name in enumerate(self._plant.states)
            if name in self.tracked and name not in given
        ]
        if given and left_out:
            (goal, command), start = self._plant.trim(given), self._plant.initial_state(initial)
            a, b, _, _ = self._plant.jacobians_at(goal, command)
            sizes = np.append(1 + abs(goal[left_out]), self._plant.input_scale)
            jacobian = np.nan_to_num(np.hstack([a[:, left_out], b]) * sizes)
            loose = np.linalg.norm(null_space(jacobian, 1e-5), axis=1) > 0.5
            for i in (i for i, is_loose in zip(left_out, loose, strict=False) if is_loose):
                if self._plant._one_way[i] or abs(goal[i]) > 100 * (
                    1 + abs(start).max() + max(map(abs, given.values()))
                ):
                    names = ", ".join(f'"{name}"' for name in given)
                    raise SpecError(
                        f"the target leaves out {self._plant.states[i]}, and rest does not fix it: the "
                        f"trim put it at {goal[i]:.6g}. To leave it free, give the plant "
                        f"tracked = [{names}]. Otherwise give its value here.",
                        "state",
                    )
        return super().remarks(initial, target)


def _without_rounding(function: ca.Function, point: Array, lower: Array, upper: Array) -> Array:
    """A speed of 1e-15 in place of 0 would make a car at rest controllable to first order."""
    slight = abs(point) < _SLIGHT * np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    rounded = np.clip(np.where(slight, 0.0, point), lower, upper)
    before, after = (abs(flat(function(each)[0])) for each in (point, rounded))
    return rounded if (after <= before).all() else point


def _nearest_rest(
    function: ca.Function, guess: Array, free: list[int], lower: Array, upper: Array
) -> tuple[float, Array] | None:
    """The size of the least derivative near `guess`, and where that is."""

    def at(values: Array) -> Array:
        point = guess.copy()
        point[free] = values
        return point

    derivative, jacobian = (each.full() for each in function(guess))
    if not (np.isfinite(derivative).all() and np.isfinite(jacobian).all()):
        return None
    if not derivative.any():
        return 0.0, guess
    try:
        fit = scipy.optimize.least_squares(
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
