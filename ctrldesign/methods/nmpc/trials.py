"""A typed cost, flown open loop: its size, and whether it has a least value."""

from __future__ import annotations

from itertools import combinations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError
from ctrldesign.methods.nmpc.objective import Objective
from ctrldesign.methods.nmpc.settings import NmpcSettings
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.prediction import Probes

_LOOK_AHEAD = 10
_GROWING = 10.0 ** np.arange(2, 10, 2)


class Trials:
    def __init__(
        self, method: NmpcSettings, plant: GeneralPlant, numbers: Designed, step: float
    ) -> None:
        objective = Objective(plant, method.cost, method.final_cost, numbers)
        self._plant, self._costs = plant, objective.functions(method.needs_reference)
        self._predict = predict = prediction.model(plant, step, numbers["model_steps"])
        self._target = plant.target_of(ca.DM(plant.equilibria.typical_goal)).full().ravel()
        x, u, p = predict.sx_in()
        lower, upper = plant.state_limits
        slacks = ca.vertcat(x - lower, upper - x, plant.limits.margins(x, u, p))
        self._allowed = ca.Function("allowed", [x, u, p], [ca.logic_all(slacks >= 0)])

    def flown(self, states: Array, last: Array, commands: list[Array]) -> tuple[Array, Array]:
        """For each row of `states`: the cost, and whether the limits held."""
        given, total, held = (self._target, self._plant.parameters), np.zeros(1), np.ones(1)
        with np.errstate(all="ignore"):
            for command in commands:
                total = total + over_rows(self._costs[0], states, command, last, *given)
                states, last = over_rows(self._predict, states, command, given[1]), command
                held = held * over_rows(self._allowed, states, command, given[1])
            return np.ravel(
                total + over_rows(self._costs[1], states, last, last, *given)
            ), np.ravel(held)

    def cost_of_an_input(self, probes: Probes, horizon: int) -> float:
        """What one input, at its full scale for one sample, typically adds."""
        states, held, sizes = probes.states[::4], probes.commands[::4], []
        rest = [held] * (min(horizon, _LOOK_AHEAD) - 1)
        for nudge in np.diag(0.1 * self._plant.input_scale):
            below, level, above = (
                self.flown(states, held, [held + k * nudge, *rest])[0] for k in (-1, 0, 1)
            )
            with np.errstate(all="ignore"):
                sizes.append(5 * abs(above - below) + 50 * abs(above + below - 2 * level))
        found = np.mean(sizes, axis=0)
        found = found[np.isfinite(found) & (found > 0)]
        return float(np.median(found)) if found.size else 1.0

    def require_bounded(self, probes: Probes, horizon: int) -> None:
        """Tries each limit that there is, and ever larger inputs where there is none."""
        plant, limits = self._plant, np.hstack([self._plant.state_limits, self._plant.input_limits])
        given, names = (self._target, plant.parameters), plant.states + plant.inputs
        for side, index in zip(*np.nonzero(np.isfinite(limits)), strict=True):
            points = np.hstack([probes.states, probes.commands])
            points[:, index] = limits[side, index]
            x, u = np.hsplit(points, [len(plant.states)])
            for key, cost in zip(("cost", "final_cost"), self._costs, strict=True):
                if (over_rows(cost, x, u, u, *given) == -np.inf).all():
                    at = f"{names[index]} = {limits[side, index]:g}"
                    raise SpecError(
                        f"the cost is unbounded below, at {at}. Move that limit in.", key
                    )
        open_ended = ~np.isfinite(plant.input_limits) & ~np.isfinite(
            plant.actuation.rate_limits or np.inf
        )
        start = np.tile(
            plant.equilibria.typical_goal + plant.equilibria.typical_error, (len(_GROWING), 1)
        )
        idle = np.tile(np.clip(plant.rest_input, *plant.input_limits), (len(_GROWING), 1))
        alone = (np.eye(len(plant.inputs)) * np.array([-1, 1])[:, None, None])[open_ended]
        for direction in [*alone, *(a + b for a, b in combinations(alone, 2) if (a + b).any())]:
            large = idle + np.outer(_GROWING, direction * plant.input_scale)
            for commands in [[large] * horizon, [idle] * (horizon - 1) + [large]]:
                costs, held = self.flown(start, idle, commands)
                with np.errstate(all="ignore"):
                    falls = -np.diff(costs)
                if held.all() and (falls > 0).all() and falls[-1] > falls[-2] / 2:
                    moves = " and ".join(
                        f"{name} {'grows' if sign > 0 else 'falls'}"
                        for name, sign in zip(plant.inputs, direction, strict=True)
                        if sign
                    )
                    raise SpecError(
                        f"the cost is unbounded below: it falls without end as {moves}. Give the input "
                        "a limit, or a cost that grows faster.",
                        "cost",
                    )
