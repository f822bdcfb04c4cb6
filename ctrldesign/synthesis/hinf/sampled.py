"""The bilinear map between sampled and continuous systems, which keeps every norm."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.realisation import System


def tustin(system: System, sample_time: float) -> System:
    """The sampled system that s = (2 / T) (z - 1) / (z + 1) gives."""
    a, b, c, d = system
    half, identity = sample_time / 2, np.eye(len(a))
    inverse = np.linalg.inv(identity - half * a)
    return System(
        inverse @ (identity + half * a),
        sample_time * inverse @ b,
        c @ inverse,
        d + half * c @ inverse @ b,
    )


def inverse_tustin(system: System, sample_time: float) -> System:
    """The inverse of `tustin`."""
    a, b, c, d = system
    half, identity = sample_time / 2, np.eye(len(a))
    inverse = np.linalg.inv(a + identity)
    return System(
        inverse @ (a - identity) / half, inverse @ b / half, 2 * c @ inverse, d - c @ inverse @ b
    )


def advanced(controller: System) -> System:
    """The controller with its dynamic part half a sample earlier: times 2 z / (z + 1).

    The central controller has no gain at the Nyquist frequency, so it averages two samples. That
    lag is of no account to its norm, but it can feed a mode that the design does not know.
    """
    a, b, c, d = controller
    shifted = np.linalg.solve(a + np.eye(len(a)), b)
    return System(a, shifted, 2 * c @ a, d + c @ shifted)


def closed_loop(plant: System, controller: System) -> list[Array]:
    """A, B, C, D from w to z, for a sampled plant in which u does not reach y at once."""
    (a, b, c, d), (ak, bk, ck, dk) = plant, controller
    m, p = dk.shape
    b1, b2, c1, c2 = b[:, :-m], b[:, -m:], c[:-p], c[-p:]
    d11, d12, d21 = d[:-p, :-m], d[:-p, -m:], d[-p:, :-m]
    return [
        np.block([[a + b2 @ dk @ c2, b2 @ ck], [bk @ c2, ak]]),
        np.vstack([b1 + b2 @ dk @ d21, bk @ d21]),
        np.hstack([c1 + d12 @ dk @ c2, d12 @ ck]),
        d11 + d12 @ dk @ d21,
    ]


def clear_of_minus_one(plant: Generalised) -> tuple[Generalised, Array]:
    """The plant under u = F y + v, and that F, with no pole at -1: the map sends those to infinity."""
    gain = np.zeros(plant.d22.T.shape)
    size = np.linalg.norm(plant.b2) * np.linalg.norm(plant.c2) + np.linalg.norm(plant.d22) or 1.0
    random = np.random.default_rng(0)
    for _ in range(8):
        into = np.linalg.inv(np.eye(len(gain)) - gain @ plant.d22)
        a, b, c, d = plant.system
        p, m = plant.d22.shape
        push, by = np.vstack([b, d])[:, -m:] @ into @ gain, np.hstack([c, d])[-p:]
        whole = np.block([[a, b], [c, d]]) + push @ by
        n = len(a)
        if abs(np.linalg.eigvals(whole[:n, :n]) + 1).min() > 1e-3:
            parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
            return plant.realised_as(System(*parts)), gain
        gain = 0.3 / size * random.normal(size=gain.shape)
    raise DesignError(
        "The mode at z = -1 does not decay, and the controls or the sensors do not reach it. "
        "Add an actuator or a sensor, or remove the mode."
    )
