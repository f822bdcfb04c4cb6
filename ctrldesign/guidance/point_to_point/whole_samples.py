"""A discrete linear plant's fastest move, by linear programmes over a whole number of samples."""

from __future__ import annotations

from bisect import bisect_left

import casadi as ca
import numpy as np
import scipy
from scipy import sparse

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.planner import beyond_limits
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits


def fewest_samples(
    plant: Plant, situation: Situation, sample_time: float, share: float
) -> tuple[Array, Array]:
    """The states and the delivered inputs of the shortest move within this share of the inputs.

    From beyond a state limit it comes back in as few samples as it can.
    """
    programme = _Programme(plant, situation, sample_time, share)
    outside = bool(beyond_limits(plant, situation.state))
    lengths = [2**k for k in range(limits.DISCRETE_SAMPLES.bit_length())]
    enough = next(
        (count for count in lengths if programme.solved(count, count // 2 if outside else 0)), 0
    )
    if not enough:
        raise DesignError(
            f"no input within the limits brings the plant to the target in {limits.DISCRETE_SAMPLES} samples."
        )
    excused = 0
    if outside:
        enough = min(4 * enough, limits.DISCRETE_SAMPLES)
        excused = bisect_left(range(enough), True, key=lambda k: bool(programme.solved(enough, k)))
    count = bisect_left(range(enough), True, 1, key=lambda k: bool(programme.solved(k, excused)))
    found = programme.solved(count, excused)
    assert found
    return found


class _Programme:
    def __init__(
        self, plant: Plant, situation: Situation, sample_time: float, share: float
    ) -> None:
        self._plant, self._start = plant, situation.state
        self._goal, self._holding = map(flat, plant.resting_at(ca.DM(situation.target)))
        a, b, _, _ = plant.jacobians()
        self._a, both = plant.stepping.discretised(
            a, np.column_stack([b, a @ self._goal + b @ self._holding]), sample_time
        )
        self._b, self._drift = both[:, :-1], both[:, -1]
        self._inputs = share * (np.array(plant.input_limits) * situation.health - self._holding)

    def solved(self, count: int, excused: int) -> tuple[Array, Array] | None:
        """With the least effort. The state limits do not hold for the first `excused` samples."""
        plant, (n, m) = self._plant, self._b.shape
        each = sparse.eye(count)
        ending = sparse.kron(np.eye(1, count, count - 1), plant.targets.must_arrive())
        moving = sparse.eye(count * n) - sparse.kron(sparse.eye(count, k=-1), self._a)
        pushing = sparse.kron(each, self._b)  # an input is its positive part less its negative one
        equations = sparse.bmat([[moving, -pushing, pushing], [ending, None, None]])
        given = np.append(np.tile(self._drift, count), np.zeros(ending.shape[0]))
        given[:n] += self._a @ (self._start - self._goal)
        states = np.tile((np.array(plant.state_limits) - self._goal).T, (count, 1))
        states[: excused * n] = -np.inf, np.inf
        parts = [
            np.tile(
                np.sort([side * self._inputs[0], side * self._inputs[1]], axis=0).clip(0).T,
                (count, 1),
            )
            for side in (1, -1)
        ]
        cost = np.append(np.zeros(count * n), np.tile(1 / plant.input_scale, 2 * count))
        options = {"time_limit": 60.0}
        found = scipy.optimize.linprog(
            cost, A_eq=equations, b_eq=given, bounds=np.vstack([states, *parts]), options=options
        )
        if found.status == 2:
            return None
        if not found.success:
            raise DesignError(
                f"the linear programme failed, which does not show that no move exists: {found.message}"
            )
        path, up, down = np.split(found.x, [count * n, count * (n + m)])
        return np.vstack([self._start, self._goal + path.reshape(count, n)]), self._holding + (
            up - down
        ).reshape(count, m)
