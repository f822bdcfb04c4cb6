"""The structured singular value of a stable system, over all frequencies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrldesign.arrays import Matrix
from ctrldesign.errors import SpecError
from ctrldesign.synthesis.hinf.generalised_plant import realisation, require_system
from ctrldesign.synthesis.hinf.sampled import inverse_tustin
from ctrldesign.synthesis.mu.cover import Cover
from ctrldesign.synthesis.mu.structure import Structure
from ctrldesign.synthesis.norms import is_stable
from ctrldesign.synthesis.realisation import System

if TYPE_CHECKING:
    import control


@dataclass(frozen=True)
class MuBounds:
    upper: float
    """No frequency has a greater mu: the loop is stable for every Delta with a norm below 1 / upper."""
    lower: float
    """The peak of mu is at least this."""
    frequency: float
    """Where `delta` makes I - M Delta singular, in rad/s. It may be 0 or infinite."""
    delta: Matrix | None
    """With the blocks' structure and the norm 1 / lower. None if `lower` is 0."""


def mu(M: control.StateSpace | control.TransferFunction, blocks: Any) -> MuBounds:
    """Bounds on the peak of the structured singular value of M, continuous or sampled.

    Each block of Delta is ("real", repeats), ("complex", repeats) or ("full", rows, columns).
    Raises SpecError if they do not fit M, or if M is not stable.
    """
    require_system(M, "M")
    system, structure = realisation(M, "M"), Structure.read(blocks, M.ninputs, M.noutputs)
    return bounds(system, structure, float(M.dt) if M.isdtime(strict=True) else 0.0)


def bounds(system: System, structure: Structure, sample_time: float, **settings: float) -> MuBounds:
    """`settings` are those of a Cover."""
    poles = np.linalg.eigvals(system.a)
    if not (abs(poles).max() < 1 - 1e-14 if sample_time else is_stable(system.a)):
        pole = max(poles, key=abs if sample_time else np.real)
        raise SpecError(
            f"the loop is not stable without any perturbation: it has a pole at "
            f"{'z' if sample_time else 's'} = {pole + 0:.4g}. mu says how far a stable loop is from "
            "instability, so close the loop with its controller first.",
            "M",
        )
    system = inverse_tustin(system, sample_time) if sample_time else system
    with np.errstate(all="ignore"):
        found = Cover(structure.squared(system), structure, **settings)
    lower, frequency, delta = found.worst
    if sample_time:
        frequency = 2 / sample_time * math.atan(frequency * sample_time / 2)
    if delta is not None:
        delta = delta[np.ix_(structure.rows, structure.columns)]
        delta, lower = (
            delta.real if structure.is_real else delta,
            1 / float(np.linalg.norm(delta, 2)),
        )
    return MuBounds(max(float(found.upper), lower), lower, float(frequency), delta)
