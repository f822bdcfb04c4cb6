"""What a plant reaches by a detour alone: directions that are controllable, but not at first order.

Seeded inputs are flown whose first-order effect ends at zero. A direction counts if those leave the
plant on either side of its start, and if the plant is controllable to first order along such a path.
The first test rules out a drift one way, and the second a conserved quantity.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
import scipy
from scipy.linalg import null_space

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.controllability import crossing_time
from ctrldesign.synthesis.hidden_modes import hidden_integrators

_PIECES = 12  # of an input, which is constant over each
_PATHS = 48
_STEPS = np.array([4, 1])  # exponential ones, in a piece
_DEPENDENT = 1e-6  # a singular value of rows that have unit length
_DOUBLINGS = 10  # of the span, beyond that of a sample to each piece
_LONGEST_DISCRETE = 5  # the same where each period is a step of its own
_BEST_OVER_DRAWN = 2  # what an optimised detour gains on the best of the seeded ones


class Detours:
    """From a state of rest, on the inputs that have a `strength`."""

    def __init__(
        self, plant: Plant, state: Array, command: Array, strength: Array, sample_time: float
    ) -> None:
        self._plant, self._state, self._command = plant, state, command
        self._sample_time, self._shortest = sample_time, _PIECES * sample_time
        room = abs(np.array(plant.input_limits) - command).min(axis=0)
        self._amplitude = strength * np.minimum(room, plant.input_scale)
        self._a, b, _, _ = plant.jacobians_at(state, command)
        self._b = b * self._amplitude

    @cached_property
    def directions(self) -> Array:
        """Rows on the state, with one for each direction that only a detour moves."""
        none = np.zeros((0, len(self._state)))
        if (
            self._plant.stepping.linear_enough
            or not np.isfinite([*self._a.flat, *self._b.flat]).all()
        ):
            return none
        if not len(hidden := hidden_integrators(self._a, self._b)):
            return none
        inputs = self._returning(self._shortest)
        paths = self._flown(self._shortest, inputs)
        if not np.isfinite(paths).all():
            return none
        gained = _rank(self._along(paths[:, 0], inputs[0])) - _rank(self._reach(self._shortest))
        moved = (paths[-1] - self._state) @ hidden.T
        sizes = abs(moved).max(axis=0)
        if gained <= 0 or not sizes.any():
            return none
        hidden, moved = (
            hidden[sizes > 0] / sizes[sizes > 0, None],
            moved[:, sizes > 0] / sizes[sizes > 0],
        )
        leading = np.linalg.svd(moved, full_matrices=False)[2][:gained]
        return leading @ hidden if _surround_zero(moved @ leading.T) else none

    def time_for(self, error: Array) -> float:
        """About how long it takes to remove this error."""
        doublings = _LONGEST_DISCRETE if self._plant.stepping.by_differences else _DOUBLINGS
        spans = self._shortest * 2 ** (np.arange(2 * doublings + 1) / 2)
        hidden = hidden_integrators(self._a, self._b)
        direct = crossing_time(
            self._plant, error - hidden.T @ hidden @ error, self._sample_time, spans[-1]
        )
        needed, nearest = abs(self.directions @ error), (0.0, self._shortest)
        for span in spans if needed.any() else ():
            ends = self._flown(span, self._returning(span))[-1]
            reached = abs((ends - self._state) @ self.directions.T).max(axis=0)
            share = np.nan_to_num(_BEST_OVER_DRAWN * reached / np.maximum(needed, 1e-300)).min()
            if share <= nearest[0]:
                break
            nearest = share, span
            if share >= 1:
                break
        return float(direct + nearest[1])

    def reach(self, span: float, levels: int) -> Array:
        """Where inputs that are held at random take the state within `span`, a path to each row.

        They take so many `levels` in turn. One alone encloses no area, which some states need.
        """
        random = np.random.default_rng(0)
        held = random.uniform(-1, 1, (_PATHS, levels, len(self._command)))
        paths = self._flown(span, np.repeat(held, _PIECES // levels, axis=1))
        return np.nan_to_num(paths[1:] - self._state, posinf=0, neginf=0).reshape(
            -1, len(self._state)
        )

    def _reach(self, span: float) -> Array:
        """The final state's Jacobian in the pieces' inputs, at rest."""
        a, b = self._plant.stepping.discretised(self._a, self._b, span / _PIECES)
        return _chained([a] * _PIECES, [b] * _PIECES)

    def _along(self, states: Array, inputs: Array) -> Array:
        """The same along a path of the shortest span."""
        step = prediction.model(self._plant, self._sample_time, _STEPS)
        x, u, _ = step.sx_in()
        after = step(x, self._command + self._amplitude * u, self._plant.parameters)
        jacobians = ca.Function("jacobians", [x, u], [ca.jacobian(after, each) for each in (x, u)])
        pairs = [jacobians(*each) for each in zip(states, inputs, strict=False)]
        return _chained(*([each.full() for each in column] for column in zip(*pairs, strict=True)))

    def _returning(self, span: float) -> Array:
        """Smooth inputs within plus and minus one, by path, piece and input."""
        random, shape = np.random.default_rng(0), (_PATHS, _PIECES, len(self._command))
        waves = np.cos(np.outer(np.arange(_PIECES) + 0.5, np.arange(5)) * np.pi / _PIECES)
        drawn = waves @ random.standard_normal((_PATHS, waves.shape[1], shape[2]))
        idle = null_space(_unit_rows(self._reach(span)), _DEPENDENT)
        inputs = (drawn.reshape(_PATHS, -1) @ idle @ idle.T).reshape(shape)
        return inputs / np.maximum(abs(inputs).max(axis=(1, 2), keepdims=True), 1e-300)

    def _flown(self, span: float, inputs: Array) -> Array:
        """The states, by piece, path and entry."""
        step = prediction.model(self._plant, span / _PIECES, _STEPS)
        states = [np.tile(self._state, (len(inputs), 1))]
        for piece in range(_PIECES):
            commands = self._command + self._amplitude * inputs[:, piece]
            states.append(over_rows(step, states[-1], commands, self._plant.parameters))
        return np.array(states)


def _chained(transitions: list[Array], effects: list[Array]) -> Array:
    jacobian = np.zeros((len(effects[0]), 0))
    for a, b in zip(transitions, effects, strict=True):
        jacobian = np.hstack([a @ jacobian, b])
    return jacobian


def _unit_rows(matrix: Array) -> Array:
    """Rows that are only rounding become zero."""
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(np.nan_to_num(_unit_rows(matrix)), _DEPENDENT))


def _surround_zero(points: Array) -> bool:
    """Whether sums of these rows, with no negative factor, lead in every direction."""
    points = points / abs(points).max(axis=0)
    points = points[np.linalg.norm(points, axis=1) > 1e-3]
    every = np.vstack([np.eye(points.shape[1]), -np.eye(points.shape[1])])
    return all(scipy.optimize.nnls(points.T, each)[1] < _DEPENDENT for each in every)
