"""H-infinity synthesis for a sampled plant, through the bilinear map, which keeps every norm."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.synthesis.hinf.hinfsyn import hinfsyn
from ctrldesign.synthesis.realisation import System


def sampled_hinfsyn(
    plant: System, measured: int, controls: int, sample_time: float, method: str, tolerance: float
) -> tuple[System, list[str]]:
    """The sampled controller of u = K y, and what was added to make the problem regular."""
    import control

    mapped = control.ss(*_unsampled(plant, sample_time))
    found = hinfsyn(mapped, measured, controls, method, tolerance=tolerance)  # type: ignore[arg-type]
    return tustin(System(found.K.A, found.K.B, found.K.C, found.K.D), sample_time), found.notes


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


def _unsampled(system: System, sample_time: float) -> System:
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
