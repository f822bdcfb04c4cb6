"""A plant's linear model from its effort, and the Kalman filter that suits it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.discrete import kalman_gain


class Linearised(NamedTuple):
    """x' = A x + B effort + E w, y = C x."""

    a: Array
    b: Array
    e: Array
    c: Array

    def sampled(self, plant: Plant, sample_time: float) -> Linearised:
        a, both = plant.stepping.discretised(self.a, np.hstack([self.b, self.e]), sample_time)
        return Linearised(a, both[:, : len(self.b.T)], both[:, len(self.b.T) :], self.c)

    def response_near(self, frequency: float, inputs: Array) -> Array:
        """C inv(s I - A) `inputs`, off the axis, where nothing rings."""
        point = frequency * np.exp(1j * np.pi / 3)
        return self.c @ np.linalg.solve(point * np.eye(len(self.a)) - self.a, inputs)

    def gain_near(self, frequency: float, inputs: Array) -> Array:
        return abs(self.response_near(frequency, inputs))


def linearised(plant: Plant) -> Linearised:
    """The whole plant, about its rest point."""
    return Linearised(*plant.effort.jacobians())


def sensor_noise(linear: Linearised, pushes: Array, frequency: float) -> Array:
    """The noise on each output that, against `pushes`, gives an observer about this bandwidth.

    Behind many lags, that would take an absurd gain, so the observer is then slower.
    """
    noise, earlier = (
        np.linalg.norm(linear.gain_near(each, pushes), axis=1)
        for each in (frequency, frequency / 4)
    )
    noise = np.maximum(noise, earlier / 100)
    return np.where(noise > 0, noise, 1.0)


def filter_gain(sampled: Linearised, noise: Array) -> Array:
    """L of x = predicted + L (y - C predicted), for unit noise through E and this on each output."""
    a, _, pushed, c = sampled
    return (
        kalman_gain(a, c / noise[:, None], pushed @ pushed.T, np.eye(len(c)), converged=True)
        / noise
    )
