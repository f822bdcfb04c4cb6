"""The limits at one node of `nmpc`: on inputs, their rates, states, formulas and cones."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.methods.nmpc import cone_limits
from ctrldesign.methods.nmpc.objective import Aim
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.sqp.problem import Rows

_FIRMER = 10  # a rate limit gives way this many times less than a state's does
DEVIATIONS = 4  # of the noise, by which it keeps clear of a limit


class NodeLimits:
    def __init__(
        self, model: Plant, options: Options, numbers: Designed, state_scale: Array
    ) -> None:
        self._model, self._options, self._numbers = model, options, numbers
        self._state_scale = state_scale
        x, u = ca.SX.sym("x", len(model.states)), ca.SX.sym("u", len(model.inputs))
        parameters = ca.SX.sym("p", len(model.parameters))
        of_inputs = ca.which_depends(ca.SX(model.limits.margins(x, u, parameters)), u, 1, True)
        self._mixed, self._plain = (
            np.flatnonzero(np.equal(of_inputs, each)).tolist() for each in (True, False)
        )

    def of_inputs(self, place: Expr, last_command: Expr) -> tuple[Expr, Expr]:
        """The first change is a plain bound, since the last command is known."""
        actuation, (lower, upper) = self._model.actuation, self._model.input_limits
        if not actuation.rate_limits:
            return lower, upper
        first_lower, first_upper = (
            actuation.within_rate_limits(ca.SX(each), last_command, self._options.sample_time)
            for each in (lower, upper)
        )
        return ca.if_else(place, lower, first_lower), ca.if_else(place, upper, first_upper)

    def on_end(self, end: Expr, command: Expr, aim: Aim, step: Expr) -> Rows:
        parts = [self._states(end), self._constraints(end, command, aim, self._plain)]
        if back_off := float(self._numbers.get("cone_back_off", 0.0)):
            sample_time = self._options.sample_time
            parts.append(cone_limits.rows(self._model, end, aim.state, sample_time, step, back_off))
        return Rows(*map(ca.vertcat, *parts))

    def on_start(self, state: Expr, command: Expr, change: Expr, after: Expr, aim: Aim) -> Rows:
        """An input is held while the state moves, so a constraint on both must hold at both ends."""
        mixed = [self._constraints(each, command, aim, self._mixed) for each in (state, after)]
        return Rows(*map(ca.vertcat, self._rates(change), *mixed))

    def _states(self, state: Expr) -> Rows:
        lower, upper = self._model.state_limits
        spare = np.zeros(len(lower)) + self._numbers.get("state_back_off", 0.0)
        limited = np.flatnonzero(np.isfinite([lower, upper]).any(axis=0)).tolist()
        parts = state, lower + spare, upper - spare, spare
        return Rows(*(ca.SX(each / self._state_scale)[limited, 0] for each in parts))

    def _rates(self, change: Expr) -> Rows:
        unlimited = np.full((2, change.size1()), np.inf)
        rates = np.array(self._model.actuation.rate_limits or unlimited) * self._options.step
        limited = np.flatnonzero(np.isfinite(rates).any(axis=0)).tolist()
        scale = abs(rates[:, limited]).min(axis=0) / _FIRMER
        lower, upper = rates[:, limited] / scale
        return Rows(change[limited, 0] / scale, lower, upper, np.full(len(limited), np.inf))

    def _constraints(self, state: Expr, command: Expr, aim: Aim, which: list[int]) -> Rows:
        if not which:
            return Rows(*[ca.SX(0, 1)] * len(Rows._fields))
        x, scale = ca.SX.sym("x", state.size1()), self._numbers["constraint_scale"][which]
        margins = self._model.limits.margins(x, command, aim.parameters)[which, 0] / scale
        spare = ca.SX.zeros(len(which))
        if (noise := self._numbers["state_noise"]).any():
            spare = DEVIATIONS * ca.sqrt(ca.sum2((ca.jacobian(margins, x) @ np.diag(noise)) ** 2))
        margins, spare = ca.substitute([ca.SX(margins), spare], [x], [state])
        return Rows(margins, spare, ca.DM.inf(len(which)), spare)
