"""What both estimators work on: the state, the unknown parameters and steady loads as one vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Rest, Update
from ctrldesign.estimation.forecast import Forecast, PartModels
from ctrldesign.evidence import Channel
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.symbolic.algebra import symmetric
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.discrete import cost_to_go

_MEMORY = 4096  # samples: what nothing reveals at rest has no settled variance
ESTIMATE = "_estimate"  # after a name, that of its estimate's channel


class JointModel:
    """s+ = f(s, u) + G w and y = h(s) + noise, with unit white w."""

    def __init__(
        self,
        plant: GeneralPlant,
        sample_time: float,
        estimate: Sequence[str],
        steps: Array,
        loads: Array,
    ) -> None:
        """`loads` marks the inputs on which a steady load is estimated."""
        self.plant, self.estimate = plant, list(estimate)
        self._unknown = [list(plant.named_parameters).index(name) for name in estimate]
        self._loaded = np.eye(len(loads))[:, np.flatnonzero(loads)]
        self._sizes = [len(plant.states), len(estimate), self._loaded.shape[1]]
        self.size, self._predict = sum(self._sizes), PartModels(plant, sample_time, steps)
        # A column for each part of the sample. One column stands for an input held over them all.
        s, u = ca.SX.sym("s", self.size), ca.SX.sym("u", len(plant.inputs), self._predict.count)
        state, parameters, load = self.parts(s)
        after = ca.vertcat(self._predict(state, u + load, parameters), s[len(plant.states) :, 0])
        output = plant.reading(state, parameters)
        self.moved = ca.Function("moved", [s, u], [after, ca.jacobian(after, s)], {"cse": True})
        self.seen = ca.Function("seen", [s], [output, ca.jacobian(output, s)])
        self.has_linear_outputs = bool(ca.is_linear(output, s))

    def parts(self, joint: Expr) -> tuple[Expr, Expr, Expr]:
        """The state, all the parameters, and the load on each input."""
        state, unknown, loads = split(joint, self._sizes)
        parameters = ca.SX(self.plant.parameters)
        if self._unknown:
            parameters[self._unknown] = unknown
        return state, parameters, ca.SX(self._loaded) @ loads

    def joined(self, state: Array, parameters: Array | None = None) -> Array:
        """With no load, and by default the nominal parameters."""
        values = self.plant.parameters if parameters is None else parameters
        return np.concatenate([state, values[self._unknown], np.zeros(self._sizes[2])])

    def corrected(
        self, numbers: Designed, mean: Expr, covariance: Expr, y: Expr, at: Expr
    ) -> tuple[Expr, Expr]:
        """The Kalman filter's update, with the outputs linearised `at` a point."""
        expected, jacobian = self.seen(at)
        noise = ca.diag(ca.SX(numbers["estimator_noise"] ** 2))
        change, covariance = kalman.updated(
            covariance, jacobian, noise, y - expected - jacobian @ (mean - at)
        )
        return mean + change, covariance

    def predicted(
        self, numbers: Designed, mean: Expr, covariance: Expr, u: Expr, at: Expr
    ) -> tuple[Expr, Expr]:
        after, jacobian = self.moved(at, u)
        process = numbers["estimator_process"] @ numbers["estimator_process"].T
        return after + jacobian @ (mean - at), symmetric(
            jacobian @ covariance @ jacobian.T + process
        )

    def settled(self, numbers: Designed, rest: Rest) -> tuple[Array, Array]:
        """The covariance before and after a reading, after long at rest here."""
        joint = self.joined(rest.state, rest.parameters)
        a, c = (
            np.nan_to_num(each[1].full())
            for each in (self.moved(joint, rest.command), self.seen(joint))
        )
        process, noise = numbers["estimator_process"], np.diag(numbers["estimator_noise"] ** 2)
        with np.errstate(all="ignore"):
            before = np.nan_to_num(
                cost_to_go(a.T, c.T, process @ process.T, noise, _MEMORY), posinf=0, neginf=0
            )
        return before, before - before @ c.T @ np.linalg.solve(c @ before @ c.T + noise, c @ before)

    @property
    def channels(self) -> list[Channel]:
        truths = [*self.plant.state_channels, *(Channel(name, "", [""]) for name in self.estimate)]
        return [replace(each, name=each.name + ESTIMATE, estimates=each.name) for each in truths]

    @property
    def gives(self) -> list[str]:
        signals = ["measurement", "state", "load", "estimator_failed", "forecast"]
        return [*signals, "parameters"] if self.estimate else signals

    def forecast(self, state: Expr, inputs: Expr, joint: Expr) -> Expr:
        """An `Advance`, with the parameters and the loads of this estimate."""
        _, parameters, load = self.parts(joint)
        return self._predict(state, inputs + load, parameters)

    def step(self, memory: Expr, health: Expr) -> Update:
        """A filter's step, for a memory that begins with the estimate and whether it failed."""
        joint, failed = memory[: self.size], memory[self.size]
        state, parameters, load = self.parts(joint)

        estimates = {
            "measurement": state,
            "state": state,
            "parameters": parameters,
            "load": -load / ca.if_else(health > 0, health, ca.inf),
            "estimator_failed": failed,
            "forecast": Forecast(state, joint),
        }
        recorded = joint[: len(self.plant.states) + len(self.estimate)]
        return Update(memory, {name: estimates[name] for name in self.gives}, recorded)
