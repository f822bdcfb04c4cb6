"""H-infinity synthesis that returns a checked controller, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from ctrldesign.errors import DesignError, SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.systems import require_slycot
from ctrldesign.synthesis.hinf.assumptions import ladders, require_stabilisable
from ctrldesign.synthesis.hinf.candidates import Confirmed, Search, chosen
from ctrldesign.synthesis.hinf.generalised_plant import Generalised, read
from ctrldesign.synthesis.hinf.lmi import QUICK_STATES, LmiSearch
from ctrldesign.synthesis.hinf.riccati import RiccatiSearch
from ctrldesign.synthesis.hinf.sampled import clear_of_minus_one, inverse_tustin, tustin
from ctrldesign.synthesis.hinf.scaling import scaled, typical_rates

if TYPE_CHECKING:
    import control


@dataclass(frozen=True)
class HinfDesign:
    K: control.StateSpace
    """The controller of u = K y, with the same time base as the plant."""
    gamma: float
    """The H-infinity norm of `P.lft(K)`, recomputed with the plant as it was given."""
    notes: list[str]
    """What was added to the plant to make the problem regular, and what else to know."""


def hinfsyn(
    P: control.StateSpace | control.TransferFunction,
    nmeas: int,
    ncon: int,
    method: Literal["auto", "riccati", "lmi"] = "auto",
    *,
    tolerance: float = 0.01,
) -> HinfDesign:
    """The controller that stabilises P, from [w, u] to [z, y], with the least norm from w to z.

    The last `nmeas` outputs are y and the last `ncon` inputs are u. The norm is about the share
    `tolerance` above the least one found, since the very optimum takes unbounded gains. Raises
    SpecError for bad arguments, and DesignError with the reason if there is no controller.
    """
    import control

    plant, measurements, controls = read(P, nmeas, ncon)
    if method not in ("auto", "riccati", "lmi"):
        raise SpecError(f'{method!r} is not known. Use "auto", "riccati" or "lmi".', "method")
    if not (isinstance(tolerance, Real) and 1e-6 <= tolerance <= 10):
        raise SpecError(
            f"expected a fraction from 1e-6 to 10, such as 0.01, not {tolerance!r}.", "tolerance"
        )
    require_slycot("The cross-check of an H-infinity design")
    # Trials below the optimum overflow. Every result is checked, so warnings would say nothing.
    with np.errstate(all="ignore"):
        if P.isdtime(strict=True):
            shifted, gain = clear_of_minus_one(plant)
            mapped = plant.realised_as(inverse_tustin(shifted.system, float(P.dt)))
            found, remarks = _in_the_plane_of_z(mapped, method, tolerance)
            controller = tustin(found.controller, float(P.dt))
            controller = controller._replace(d=controller.d + gain)
        else:
            found, remarks = _designed(plant, method, tolerance)
            controller = found.controller
    return HinfDesign(
        control.ss(*controller, dt=P.dt or 0, inputs=measurements, outputs=controls),
        found.gamma,
        found.problem.notes(measurements, controls) + remarks,
    )


def _in_the_plane_of_z(
    plant: Generalised, method: str, tolerance: float
) -> tuple[Confirmed, list[str]]:
    try:
        return _designed(plant, method, tolerance)
    except DesignError as error:
        raise DesignError(
            f"{error} Any mode named here is at s = (2 / dt) (z - 1) / (z + 1)."
        ) from None


def _designed(plant: Generalised, method: str, tolerance: float) -> tuple[Confirmed, list[str]]:
    rates = typical_rates(plant.system)
    units = scaled(plant, rates[1])
    require_stabilisable(units)
    if method == "lmi" and len(plant.a) > limits.LMI_STATES:
        raise DesignError(
            f"The plant has {len(plant.a)} states, and above {limits.LMI_STATES} the LMIs take too long. "
            'Use method="riccati", or reduce the plant.'
        )
    # The LMIs need this too: its best loop gives them their time scale, and a norm to be held to.
    riccati = _riccati_search(plant, rates, tolerance)
    found = None if method == "lmi" else chosen(plant, riccati)
    missed = found is None or found.gamma > max(riccati.promised, found.problem.units.negligible)
    if method == "lmi" or (method == "auto" and missed and len(plant.a) <= QUICK_STATES):
        lmi = LmiSearch(tolerance)
        lmi.descend(*ladders(scaled(plant, riccati.best.rate if riccati.best else rates[0])))
        both = filter(None, [found, chosen(plant, lmi)])
        found = min(both, key=lambda each: each.gamma, default=None)
    if found:
        return found, _remarks(found, riccati)
    if riccati.best is None:
        require_stabilisable(units, within=1e-7)
    raise DesignError(
        "Rounding spoils every controller that was found: none gives a stable loop whose norm can "
        "be confirmed. Bring the slowest and the fastest poles closer together, remove modes that "
        "the controls or sensors barely reach, and weight every control and add noise to every sensor."
        + (' method="auto" may succeed.' if method != "auto" else "")
    )


def _remarks(found: Confirmed, riccati: Search) -> list[str]:
    remarks = []
    if found.gamma < found.problem.units.negligible:
        remarks.append(
            "The norm is next to zero: as the problem is posed, the disturbance can be rejected "
            "almost wholly, and gamma is only where the search stopped."
        )
    elif found.gamma > riccati.promised:
        remarks.append(
            f"This is further from the optimum than the tolerance: a norm of {riccati.least:.4g} "
            "seems possible, but rounding spoils the controllers that come closer."
        )
    if not found.seconded:
        remarks.append("control.linfnorm disagrees on this loop. Check gamma by a frequency sweep.")
    return remarks


def _riccati_search(plant: Generalised, rates: tuple[float, float], tolerance: float) -> Search:
    """Search in the time scale of the plant, then in that of the best loop, which may be far off."""
    search, rate = RiccatiSearch(tolerance), rates[0]
    used: list[float] = []
    for _ in range(4):
        if all(max(rate / other, other / rate) > 5 for other in used):
            search.descend(*ladders(scaled(plant, rate)))
            used.append(rate)
        rate = search.best.rate if search.best else rates[1]
    return search
