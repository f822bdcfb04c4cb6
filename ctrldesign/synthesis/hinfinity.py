"""H-infinity synthesis that returns a checked controller, or the reason why there is none."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from ctrldesign.errors import DesignError, SpecError
from ctrldesign.synthesis.hinf_assumptions import Additions, Gaps, gaps, require_stabilisable
from ctrldesign.synthesis.hinf_plant import Generalised, Scaled, read, scaled
from ctrldesign.synthesis.hinf_riccati import central_controller
from ctrldesign.synthesis.norms import hinf_norm, is_stable, peak_gain
from ctrldesign.synthesis.realisation import System

if TYPE_CHECKING:
    import control


@dataclass(frozen=True)
class HinfDesign:
    K: control.StateSpace
    """The controller, in continuous time, for u = K y."""
    gamma: float
    """The H-infinity norm of `P.lft(K)`, recomputed with the plant as it was given."""
    notes: list[str]
    """What was added to the plant to make the problem regular."""


def hinfsyn(
    P: control.StateSpace | control.TransferFunction,
    nmeas: int,
    ncon: int,
    method: Literal["auto", "riccati", "lmi"] = "auto",
    *,
    tolerance: float = 0.01,
) -> HinfDesign:
    """The controller that stabilises P, from [w, u] to [z, y], with the least norm from w to z."""
    import control

    plant, measurements, controls = read(P, nmeas, ncon)
    if method not in ("auto", "riccati"):
        raise SpecError(f'{method!r} is not known. Use "auto" or "riccati".', "method")
    if not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise SpecError(
            f"expected a positive fraction such as 0.01, not {tolerance!r}.", "tolerance"
        )
    units = scaled(plant)
    require_stabilisable(units)
    needs = gaps(units.plant, units.rate), gaps(units.plant, units.rate, dual=True)
    sizes = 10.0 ** -np.arange(1, 9)
    ladder = [Additions(size, *needs) for size in (sizes if needs != (Gaps(), Gaps()) else [0])]
    reason = "The plant is nearly singular."
    everything = [Gaps(need.feedthrough or reason, need.modes or reason) for need in needs]
    ladder += [Additions(size, *everything) for size in sizes]
    best = math.inf
    for rung in ladder:
        best = _least(units, plant, rung.to(units), best, tolerance / 5)
    for rung in ladder:
        regular = rung.to(units)
        if _attempt(units, plant, regular, best * (1 + tolerance / 2)) and (
            found := _attempt(units, plant, regular, best * (1 + tolerance))
        ):
            return HinfDesign(
                control.ss(*found, inputs=measurements, outputs=controls),
                hinf_norm(*plant.closed_by(found)),
                rung.notes(units, measurements, controls),
            )
    require_stabilisable(units, 1e-7)
    raise DesignError("No stabilising controller was found.")


def _attempt(
    units: Scaled, plant: Generalised, regular: Generalised, gamma: float
) -> System | None:
    found = central_controller(regular, gamma) if gamma < math.inf else None
    if found is None:
        return None
    found = units.restored(found)
    loop, level = plant.closed_by(found), gamma * units.gamma * 1.0001
    return found if is_stable(loop.a) and peak_gain(*loop, enough=level)[0] <= level else None


def _least(
    units: Scaled, plant: Generalised, regular: Generalised, high: float, step: float
) -> float:
    if high == math.inf:
        levels = 10.0 ** np.arange(0, 13)
        high = next((g for g in levels if _attempt(units, plant, regular, g)), math.inf)
    factor = 1 + step
    while high > 1e-9 and _attempt(units, plant, regular, high / factor):
        high, factor = high / factor, min(factor**4, 10)
    while factor > 1 + 1.01 * step:
        factor = math.sqrt(factor)
        if _attempt(units, plant, regular, high / factor):
            high /= factor
    return high
