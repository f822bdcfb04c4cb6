"""A plant's linearisation over its stated uncertainty, derived from its one function, and sampled."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.mu.lft import Lft, from_formulas
from ctrldesign.synthesis.realisation import System

_MOST_STAGES = 24  # of the collocation
_MOST_CHANNELS = 800  # once each is repeated at each stage


class Jacobians(NamedTuple):
    """At one state and input, as functions of the deviations."""

    dynamics: Lft  # [A B] in the plant's `deviations`, without the actuators' gains and lag
    measured: Lft  # C
    is_rational: bool  # if not, some term stands as its secant
    curved: NDArray[np.bool_]  # the states, and then the inputs, whose values they depend on
    affine: Lft | None  # of a linear plant: [f A B; h C 0] with the gains. f and h are 0 mid-range

    @property
    def is_linear(self) -> bool:
        """Whether they hold at every state and input, and so wherever the plant comes to rest."""
        return self.affine is not None


def jacobians(
    plant: Plant, state: Array, command: Array, disturbance: ca.Function | None = None
) -> Jacobians:
    """`disturbance` is a function of the state."""
    delta, x = ca.SX.sym("delta", len(plant.variation.uncertain)), ca.SX.sym("x", len(state))
    deviation, u = ca.SX.sym("deviation", len(plant.deviations)), ca.SX.sym("u", len(command))
    values = plant.variation.uncertain_values(delta)
    parameters = plant.variation.parameters_with(values)
    load = disturbance(x) if disturbance else 0
    unknown, derivative, balance = plant.variation.implicit(x, u, parameters, load)
    motion = ca.vertcat(plant.geometry.deviation_derivative(x, ca.DM(state), derivative), balance)
    motion, reading = (
        ca.substitute(ca.SX(each), x, plant.displaced(ca.DM(state), deviation))
        for each in (motion, plant.reading(x, parameters))
    )
    signals = ca.vertcat(deviation, u, unknown)
    point = np.concatenate([np.zeros(deviation.numel()), command, np.zeros(unknown.numel())])

    def at_the_point(matrix: ca.SX) -> tuple[Lft, bool]:
        return from_formulas(ca.sparsify(ca.substitute(matrix, signals, ca.SX(point))), delta)

    slopes = ca.jacobian(motion, signals), ca.jacobian(reading, deviation)
    (dynamics, exact), (measured, exact_reading) = map(at_the_point, slopes)
    curved = np.array(ca.which_depends(ca.veccat(*slopes), ca.vertcat(deviation, u), 1, False))
    affine, is_rational = None, exact and exact_reading
    if is_rational and not (curved.any() or unknown.numel()):
        both = ca.substitute(ca.vertcat(motion, reading), u, values.get("gain", 1) * u)
        offset = both - ca.substitute(both, delta, ca.SX.zeros(delta.shape))
        affine, is_rational = at_the_point(ca.horzcat(offset, ca.jacobian(both, signals)))
    dynamics = dynamics.solved(unknown.numel()).minimal()
    return Jacobians(dynamics, measured, is_rational, curved, affine if is_rational else None)


def with_lag(plant: Plant, lft: Lft) -> Lft:
    """With the states that `Actuation.with_lag` adds."""
    (a, b, c, d), n = lft.system, len(lft.system.d)
    # What the channels read is taken as further states' derivatives.
    both = np.vstack([d, b])
    whole = np.hstack(
        plant.actuation.with_lag(np.pad(both[:, :n], [(0, 0), (0, len(a))]), both[:, n:])
    )
    channels = np.s_[n : n + len(a)]
    whole = np.delete(whole, channels, axis=1)
    d = np.delete(whole, channels, axis=0)
    return lft._replace(system=System(a, whole[channels], np.eye(len(d), n) @ c, d))


def sampled(plant: Plant, lft: Lft, sample_time: float, fastest: float) -> Lft:
    """The sampled [A B], for a held input. `fastest` is the largest pole that it must follow.

    The exponential is not rational, so what the deviations change of it is integrated by Gauss
    collocation. Each channel is repeated at each stage. A discrete plant's steps are exact.

    Where a dead time splits the sample, the older command on that input is a further state.
    """
    (a, b, c, d), n = lft.system, len(lft.system.d)
    late = plant.actuation.sampled_dead_times(sample_time)
    split, inputs = late.split_inputs, len(late.whole)
    signals = np.eye(n + len(split) + inputs)  # the state, the older commands and the newer
    most = max(_MOST_CHANNELS // max(len(a), n // 2, 1) // len(late.shares), 1)
    shares: Array = np.zeros((0, 0))
    weights: Array = np.zeros(0)
    held, acting = signals[:n], []
    for start, part in zip(late.starts, late.shares, strict=True):
        commands = signals[-inputs:].copy()
        for older, index in enumerate(split):
            if start < late.fractions[index]:
                commands[index] = signals[n + older]
        own, own_weights = _tableau(plant, part * sample_time, fastest, most)
        before = np.tile(weights, (len(own), 1))
        shares = np.block([[shares, np.zeros(before.T.shape)], [before, part * own]])
        weights = np.append(weights, part * own_weights)
        acting += [np.vstack([signals[:n], commands])] * len(own)
        transition, effect = plant.stepping.discretised(d[:, :n], d[:, n:], part * sample_time)
        held = transition @ held + effect @ commands
    stages = np.eye(len(weights))
    # At each stage, the state and the input from (channels, x, u).
    forcing = np.hstack([np.kron(stages, c), np.vstack([d @ each for each in acting])])
    advance = sample_time * np.kron(shares, np.eye(n))
    rates = np.linalg.solve(np.eye(len(advance)) - np.kron(stages, d[:, :n]) @ advance, forcing)
    read = (
        np.hstack([np.kron(stages, a), np.vstack([b @ each for each in acting])])
        + np.kron(stages, b[:, :n]) @ advance @ rates
    )
    size, step = len(read), sample_time * np.kron(weights, np.eye(n)) @ rates
    into = np.pad(step[:, :size], [(0, len(split)), (0, 0)])
    whole = np.vstack([held, signals[-inputs:][split]])
    return Lft(
        System(read[:, :size], read[:, size:], into, whole), np.tile(lft.owners, len(weights))
    )


def _tableau(plant: Plant, span: float, fastest: float, most: int) -> tuple[Array, Array]:
    """On a unit step that stands for this span, with at `most` so many stages of collocation."""
    if plant.stepping.by_differences:
        count = plant.stepping.periods_in(span)
        return np.tri(count, k=-1) / count, np.full(count, 1 / count)
    return _gauss(min(math.ceil(4 + 0.7 * fastest * span), _MOST_STAGES, most))


def with_gains(plant: Plant, lft: Lft, strength: Array) -> Lft:
    """[A B] behind actuators of this strength, and of uncertain gain if the plant says so."""
    (a, b, c, d), n = lft.system, len(lft.system.d)
    owners = np.flatnonzero([each.kind == "gain" for each in plant.variation.uncertain])
    scale = np.append(np.ones(n), strength)
    b, d, picked = b * scale, d * scale, np.eye(len(scale))[n : n + len(owners)]
    off = picked.T * [plant.variation.uncertain[each].reach for each in owners]
    a = block_diag(a, np.zeros((len(owners),) * 2)) + np.pad(
        b @ off, [(0, len(owners)), (len(a), 0)]
    )
    return Lft(
        System(a, np.vstack([b, picked]), np.hstack([c, d @ off]), d), np.append(lft.owners, owners)
    )


def _gauss(count: int) -> tuple[Array, Array]:
    """The Butcher tableau of Gauss collocation on a unit step."""
    nodes, weights = legendre.leggauss(count)
    integrals = legendre.legval(nodes, legendre.legint(np.eye(count), lbnd=-1)).T
    return integrals @ np.linalg.inv(legendre.legvander(nodes, count - 1)) / 2, weights / 2
