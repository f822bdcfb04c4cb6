"""A plant's motion over one sample, in equal steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.plant import Plant
from ctrldesign.recent import Recent
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.integrators import (
    ExponentialWeights,
    decay_as_quadratic,
    exponential_step,
    exponential_weights,
    pulse_as_quadratic,
    runge_kutta,
)
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import repeated

_weights = Recent[ExponentialWeights](4)  # the analysis and the simulation ask for the same


class Clocked(NamedTuple):
    """What a step carries."""

    time: Expr
    state: Expr
    transient: Expr  # by how much the lagging actuators' output exceeds the held input
    burns: Expr  # the time for which each pulsed input is still on
    environment: Expr  # a row of `Environment.expansions`


class Stepper:
    """`step` and `sample` map (a packed Clocked, held input, parameters, weights) to a Clocked.

    `disturbance` maps (t, x) to the disturbance. Only if it is `simulated` do the actuators lag,
    the thrusters fire in pulses and the environment change.
    """

    def __init__(
        self,
        plant: Plant,
        span: float,
        steps: int,
        disturbance: ca.Function | None = None,
        simulated: bool = False,
    ) -> None:
        self.count = plant.stepping.periods_in(span) if plant.stepping.by_differences else steps
        self.length, self._plant, self._disturbance = span / self.count, plant, disturbance
        self._exponential = plant.stepping.stiff and not plant.stepping.by_differences
        lag = plant.actuation.lag if simulated else 0.0
        self._pulsed = plant.actuation.pulsed if simulated else []
        self._varying = plant.environment.size if simulated else 0
        # Then the exponential method's later stages add nothing, and the step is one product.
        self._is_affine = plant.stepping.is_linear and disturbance is None and not lag
        lagging = plant.actuator_count if lag else 0
        self.layout = Layout(
            Clocked(1, len(plant.states), lagging, len(self._pulsed), 3 * self._varying)
        )
        self.step = self._step(lag)
        self.sample = repeated(self.step, self.count)

    def weights(self, plant: Plant) -> Array:
        """For a plant with the same dynamics and its own parameters: nothing, unless it is stiff."""
        if not self._exponential:
            return np.zeros(0)
        linear = plant.state_jacobian()
        key = linear.tobytes(), self.length
        found = _weights.get(key, lambda: exponential_weights(linear, self.length))
        return flat(found.first if self._is_affine else np.hstack(found))

    def _step(self, lag: float) -> ca.Function:
        plant, n, length = self._plant, len(self._plant.states), self.length
        symbol = ca.MX.sym if plant.stepping.stiff else ca.SX.sym
        packed, held = symbol("clocked", self.layout.size), symbol("u", len(plant.inputs))
        parameters = symbol("parameters", len(plant.parameters))
        matrices = 1 if self._is_affine else len(ExponentialWeights._fields)
        weights = symbol("weights", matrices * n * n if self._exponential else 0)
        start, state, transient, burns, expansion = self.layout.unpack(packed)
        fading = decay_as_quadratic(length / lag) if lag else None

        def derivative(fraction: float, x: Expr) -> Expr:
            t, command = start + fraction * length, held
            if plant.period:  # a discrete plant's disturbance is held too
                t = plant.period * ca.floor(start / plant.period + 1e-6)
            if fading:
                others = ca.DM.zeros(held.size1() - transient.size1())
                command = held + ca.vertcat(float(fading(fraction)) * transient, others)
            outside = self._disturbance(t, state if plant.period else x) if self._disturbance else 0
            if self._pulsed:
                command = type(command)(command)
                command[self._pulsed] = pulse_as_quadratic(clip(burns / length, 0, 1), fraction)
            now = with_environment(parameters, _later(expansion, fraction * length))
            return plant.dynamics(t, x, command, outside, now)

        if plant.stepping.by_differences:
            after = plant.stepping.discrete_step(state, derivative(0.0, state))
        elif self._is_affine:
            after = state + ca.reshape(weights, n, n) @ derivative(0.0, state)
        elif plant.stepping.stiff:
            frame = plant.geometry.local_frame(state)
            after = frame @ exponential_step(
                lambda fraction, z: frame.T @ derivative(fraction, frame @ z),
                frame.T @ state,
                ca.horzsplit(ca.reshape(weights, n, matrices * n), n),
            )
        else:
            fractions = iter([0.0, 0.5, 0.5, 1.0])  # in the order of the method's stages
            after = runge_kutta(lambda x: derivative(next(fractions), x), state, length)
        carried = Clocked(
            start + length,
            after,
            transient * (math.exp(-length / lag) if lag else 0),
            burns - length,
            _later(expansion, length),
        )
        return ca.Function("integrate", [packed, held, parameters, weights], [ca.vertcat(*carried)])


def with_environment(parameters: Expr, expansion: Expr) -> Expr:
    """The parameters at the start of a row of `Environment.expansions`."""
    if not (size := expansion.size1() // 3):
        return parameters
    return ca.vertcat(parameters[:-size], parameters[-size:] + expansion[:size])


def _later(expansion: Expr, time: float) -> Expr:
    """The same parabola, about a later instant."""
    if not (time and expansion.numel()):
        return expansion
    change, rate, acceleration = ca.vertsplit(expansion, expansion.size1() // 3)
    change += time * rate + time**2 / 2 * acceleration
    return ca.vertcat(change, rate + time * acceleration, acceleration)
