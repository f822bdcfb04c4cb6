"""A controller's own poles and residues, tuned for the least scaled norm on several plants at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import cdf2rdf
from scipy.special import logsumexp

from ctrldesign.arrays import Array
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.mu import d_scales
from ctrldesign.synthesis.mu.d_scales import Owners
from ctrldesign.synthesis.norms import is_stable, response
from ctrldesign.synthesis.realisation import System

POINTS = 90  # frequencies on a logarithmic scale
_ITERATIONS = 70
_FIRST_STEP = 0.03  # as a share of each number's size
_UNSTABLE = 10  # what an unstable trial counts as, above the logarithm at the start


class Sharpness(NamedTuple):
    """The powers of the sums that stand for two maxima. A low one is smooth, and a high one exact."""

    of_frequencies: float
    of_singular_values: float = d_scales.ROUGH_POWER


_ROUNDS = (Sharpness(30), Sharpness(100))


def grid(loop: System, points: int = POINTS) -> Array:
    """Frequencies that cover the loop's poles, with each resonance among them."""
    poles = np.linalg.eigvals(loop.a)
    sizes = abs(poles)
    even = np.geomspace(max(sizes.min() / 10, 1e-9 * sizes.max()), 10 * sizes.max(), points)
    ringing = poles[poles.imag > -2 * poles.real]
    close = ringing.imag[:, None] + np.outer(ringing.real, [-1.5, -0.6, 0, 0.6, 1.5])
    return np.union1d(even, close)


def tuned(
    plants: Sequence[Generalised],
    controller: System,
    owners: Owners,
    enough: float = 0.0,
    iterations: int = _ITERATIONS,
    rounds: Sequence[Sharpness] = _ROUNDS,
) -> System:
    """It must stabilise every plant, and so does the result. Its order stays.

    The tuning ends once the norm is below `enough`.
    """
    for sharpness in rounds:
        poles, shapes = np.linalg.eig(controller.a)
        if len(poles) and np.linalg.cond(shapes) > 1e9:
            break
        if len(poles):
            shapes = cdf2rdf(poles, shapes)[1]
            controller = controller.transformed(np.linalg.inv(shapes), shapes)
        controller = _Round(plants, controller, owners, sharpness).best(enough, iterations)
    return controller


def _with_ports(plant: Generalised) -> Generalised:
    """Its closed loop also takes an addition to u, and gives y."""
    (a, b, c, d), (p, m) = plant.system, plant.d22.shape
    rows, columns = np.r_[: len(c), len(c) - p : len(c)], np.r_[: len(b.T), len(b.T) - m : len(b.T)]
    return plant.realised_as(System(a, b[:, columns], c[rows], d[np.ix_(rows, columns)]))


class _Round:
    def __init__(
        self, plants: Sequence[Generalised], start: System, owners: Owners, sharpness: Sharpness
    ) -> None:
        self._plants, self._start, self._owners = plants, start, owners
        self._sharpness, self._power = sharpness
        grids = [grid(each.closed_by(start)) for each in plants]
        self._points = 1j * np.concatenate(grids)
        # An open loop's integrators would drown the closed one in rounding at low frequency.
        loops = [_with_ports(each).closed_by(start) for each in plants]
        whole = np.concatenate(
            [response(each, 1j * own) for each, own in zip(loops, grids, strict=True)]
        )
        self._first = response(start, self._points)
        (m, p), (a, b, c, d) = start.d.shape, start
        self._parts = whole[:, :-p, :-m], whole[:, :-p, -m:], whole[:, -p:, :-m], whole[:, -p:, -m:]
        rates = np.linalg.norm(a, axis=1)
        gain = np.linalg.norm(
            response(start, 1j * np.abs(self._points).max(keepdims=True) / 30)[0], 2
        )
        self._sizes = [
            (abs(a) > 1e-9 * rates[:, None]) * rates[:, None],
            np.linalg.norm(b, axis=1, keepdims=True) + 0 * b,
            np.linalg.norm(c, axis=0) + 0 * c,
            np.full(d.shape, gain),
        ]
        self._edges = np.cumsum([each.size for each in start])
        self._logs = d_scales.best_logs(self._closed(start)[0], owners, self._power)[0]
        self._least, self._norm, self._best = np.inf, np.inf, start

    def best(self, enough: float, iterations: int) -> System:
        def stop_if_enough(_: Array) -> None:
            if self._norm < enough:
                raise StopIteration

        x = np.zeros(self._edges[-1] + self._logs.size)
        scipy.optimize.minimize(
            self._cost,
            x,
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_enough,
            options={"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 30},
        )
        return self._best

    def _closed(self, controller: System) -> tuple[Array, Array, Array]:
        """The loops, and what stands left and right of a change in the controller."""
        (p11, p12, p21, p22), k = self._parts, response(controller, self._points) - self._first
        left = p12 @ np.linalg.inv(np.eye(k.shape[1]) - k @ p22)
        return p11 + left @ k @ p21, left, np.linalg.solve(np.eye(k.shape[2]) - p22 @ k, p21)

    def _cost(self, x: Array) -> tuple[float, Array]:
        *changes, logs = np.split(x, self._edges)
        a, b, c, _ = controller = System(
            *(
                own + _FIRST_STEP * size * change.reshape(own.shape)
                for own, size, change in zip(self._start, self._sizes, changes, strict=True)
            )
        )
        if not all(is_stable(each.closed_by(controller).a) for each in self._plants):
            return self._least + _UNSTABLE, 0 * x
        loops, left, right = self._closed(controller)
        factors = self._owners.factors(self._logs + logs.reshape(self._logs.shape))
        sizes, gradients = d_scales.log_norms(scaled := loops * factors, self._power)
        cost = float(logsumexp(self._sharpness * sizes)) / self._sharpness
        if cost < self._least:
            self._least, self._norm, self._best = cost, np.exp(sizes.max()), controller
        gradients *= np.exp(self._sharpness * (sizes - cost))[:, None, None]
        # The cost changes by the real part of trace(back dK), summed over the frequencies.
        back = right @ (gradients * factors).conj().swapaxes(1, 2) @ left
        inverse = np.linalg.inv(self._points[:, None, None] * np.eye(len(a)) - a)
        derivatives = [
            inverse @ b @ back @ c @ inverse,
            back @ c @ inverse,
            inverse @ b @ back,
            back,
        ]
        own = [
            (_FIRST_STEP * size * each.sum(axis=0).real.T).ravel()
            for size, each in zip(self._sizes, derivatives, strict=True)
        ]
        return cost, np.concatenate([*own, self._owners.derivatives(scaled, gradients).ravel()])
