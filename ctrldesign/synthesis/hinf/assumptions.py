"""What H-infinity theory assumes of a plant: what cannot be mended, and what can be added."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.hinf.scaling import Scaled

_NIL = 1e-7  # beside the gains near 1 of a scaled plant
_SIZES = [10.0**-power for power in range(1, 11)]


def require_stabilisable(scaled: Scaled, within: float = 1e-12) -> None:
    """Raise if a mode that does not decay is hidden from u or y, to the relative size `within`."""
    reasons = []
    for plant, fault in (
        (scaled.plant, "uncontrollable: no control input moves them. Add an actuator"),
        (scaled.plant.dual, "unobservable: no measurement sees them. Add a sensor"),
    ):
        poles = _undecaying(_unreached(plant.a, plant.b2, within), plant.a)
        if poles.size:
            reasons.append(f"The modes at s = {_listed(poles, scaled.rate)} are {fault}.")
    if reasons:
        raise DesignError(
            f"No controller can stabilise this plant. {' '.join(reasons)} If they are a weight's "
            "poles, move them a little into the left half-plane. If they are copies of other modes, "
            "remove them with control.minreal."
        )


def _unreached(a: Array, b: Array, within: float) -> NDArray[Any]:
    """The poles that B cannot move, by the orthogonal staircase."""
    b = b / np.maximum(np.linalg.norm(b, axis=0), np.finfo(float).tiny)
    nil, size = within, np.linalg.norm(a)
    while len(a):
        turn, values, _ = np.linalg.svd(b)
        rank = int(np.sum(values > nil))
        if not rank:
            break
        a = turn.T @ a @ turn
        a, b, nil = a[rank:, rank:], a[rank:, :rank], within * size
    return np.linalg.eigvals(a)


def _listed(poles: NDArray[Any], rate: float) -> str:
    words = []
    for pole in np.sort_complex(poles):
        real, imaginary = (rate * x if abs(x) > _NIL else 0 for x in (pole.real, abs(pole.imag)))
        words.append(f"{real:.4g} +- {imaginary:.4g}j" if imaginary else f"{real:.4g}")
    return ", ".join(dict.fromkeys(words))


@dataclass(frozen=True)
class Gaps:
    """Where the path from u to z falls short of the theory. Of the dual plant: from w to y."""

    feedthrough: str = ""
    """Why u needs a weight, if it does."""
    modes: str = ""
    """Why y needs a weight, if it does."""


def _gaps(plant: Generalised, rate: float, dual: bool = False) -> Gaps:
    matrix, path = ("D21", "w to y") if dual else ("D12", "u to z")
    plant = plant.dual if dual else plant
    feedthrough = modes = ""
    if (poles := _on_axis(plant.a, plant.c1)).size:
        meaning = "no disturbance excites them" if dual else "no performance output sees them"
        modes = f"The modes at s = {_listed(poles, rate)} are undamped, and {meaning}."
    rank, count = np.linalg.matrix_rank(plant.d12, tol=_NIL), plant.d12.shape[1]
    if rank < count:
        meaning = "a measurement has no noise" if dual else "a control is free"
        feedthrough = f"{matrix} has rank {rank} of {count}: {meaning} at high frequency."
    elif (zeros := _zeros_on_axis(_weighted(plant, Gaps(modes=modes), 0, 1))).size:
        feedthrough = f"The path from {path} has zeros on the axis, at s = {_listed(zeros, rate)}."
    return Gaps(feedthrough, modes)


def _zeros_on_axis(plant: Generalised) -> NDArray[Any]:
    cancelling = np.linalg.pinv(plant.d12) @ plant.c1
    left = plant.c1 - plant.d12 @ cancelling
    left[np.linalg.norm(left, axis=1) < 1e-12 * np.linalg.norm(plant.c1)] = 0
    return _on_axis(plant.a - plant.b2 @ cancelling, left)


def _on_axis(a: Array, c: Array) -> NDArray[Any]:
    """The poles on the imaginary axis that C does not see."""
    poles = _unreached(a.T, c.T, 1e-9)
    return _undecaying(poles[poles.real < _NIL], a)


def _undecaying(poles: NDArray[Any], a: Array) -> NDArray[Any]:
    """Those of A's `poles` that do not decay. A weight's near-integrator does, however slowly."""
    if not np.any(poles.real >= -1e-14 * np.linalg.norm(a)):
        return poles[:0]
    return poles[poles.real >= -_NIL]  # rounding splits a repeated pole to both sides of the axis


@dataclass(frozen=True)
class Regularised:
    """A scaled plant with small further outputs z and inputs w, which make it regular.

    They act on u and y alone, never on the state, so they do not depend on its coordinates, and
    they can only raise the norm of a loop.
    """

    units: Scaled
    size: float
    control: Gaps
    estimation: Gaps

    @cached_property
    def plant(self) -> Generalised:
        sizes = self.size, self.size / self.units.loop_gain
        weighted = _weighted(self.units.plant, self.control, *sizes)
        return _weighted(weighted.dual, self.estimation, *sizes).dual

    def notes(self, measurements: list[str], controls: list[str]) -> list[str]:
        """What was added and why, in the user's units."""
        units = self.units
        size = self.size * np.sqrt(units.gamma)
        across = size / units.loop_gain
        added = (
            (self.control.feedthrough, "a weight", size / units.controls, controls),
            (self.control.modes, "a weight", across / units.measurements, measurements),
            (self.estimation.feedthrough, "noise", size * units.measurements, measurements),
            (self.estimation.modes, "a disturbance", across * units.controls, controls),
        )
        return [
            f"{reason} Added {what} of "
            + ", ".join(f'{x:.2g} on "{name}"' for x, name in zip(values, names, strict=True))
            + "; put your own in the plant to choose it."
            for reason, what, values, names in added
            if reason
        ]


def ladders(units: Scaled) -> tuple[list[Regularised], list[Regularised]]:
    """Additions in falling sizes: those that the theory needs, and all four kinds.

    The second ladder is for a plant that meets the assumptions too narrowly for floating point.
    """
    needs = [_gaps(units.plant, units.rate, dual) for dual in (False, True)]
    reason = "The plant is nearly singular."
    full = [Gaps(need.feedthrough or reason, need.modes or reason) for need in needs]
    regular = needs == [Gaps(), Gaps()]
    return (
        [Regularised(units, size, *needs) for size in ([0.0] if regular else _SIZES)],
        [Regularised(units, size, *full) for size in ([] if full == needs else _SIZES)],
    )


def _weighted(
    plant: Generalised, needs: Gaps, on_controls: float, on_sensors: float
) -> Generalised:
    rows = [(plant.c1, plant.d11, plant.d12)]
    if needs.feedthrough:
        weight = on_controls * np.eye(plant.b2.shape[1])
        rows.append((0 * plant.b2.T, np.zeros((len(weight), plant.b1.shape[1])), weight))
    if needs.modes:
        rows.append((on_sensors * plant.c2, 0 * plant.d21, plant.d22))
    c1, d11, d12 = (np.vstack(column) for column in zip(*rows, strict=True))
    return replace(plant, c1=c1, d11=d11, d12=d12)
