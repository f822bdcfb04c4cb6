"""mu synthesis: D-K iteration, a reduction of the controller, and its tuning on the worst plants."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.hinf.generalised_plant import Generalised, read
from ctrldesign.synthesis.hinf.sampled import clear_of_minus_one, inverse_tustin, tustin
from ctrldesign.synthesis.mu import tuning
from ctrldesign.synthesis.mu.analysis import MuBounds, bounds
from ctrldesign.synthesis.mu.d_k_iteration import best_controller, quick_controller
from ctrldesign.synthesis.mu.d_scales import Owners
from ctrldesign.synthesis.mu.structure import Structure, closed
from ctrldesign.synthesis.norms import is_stable
from ctrldesign.synthesis.realisation import System

if TYPE_CHECKING:
    import control

_PROGRESS = 0.99  # a bound that falls by less has stalled
_ROUNDS = 12  # of tuning on the worst plants
_ALL_CORNERS = 3  # real blocks: each corner is one more plant to tune on
_REAL_GAIN = 1.15  # where real values gain less, the best design for complex blocks may be better
_QUICK = {"effort": 0.1, "gap": 1.03}


@dataclass(frozen=True)
class MuDesign:
    K: control.StateSpace
    """The controller of u = K y, with the same time base as the plant."""
    mu: float
    """An upper bound at every frequency, recomputed from `P.lft(K)`."""
    lower: float
    """The lower bound of that loop."""


def musyn(
    P: control.StateSpace | control.TransferFunction, nmeas: int, ncon: int, blocks: Any
) -> MuDesign:
    """A controller that makes the peak of mu small. It is a local optimum.

    P is as for `hinfsyn`. `blocks` are as for `mu`, on all of w and z, so they include the one for
    performance. Raises SpecError for bad arguments, and DesignError if nothing stabilises P.
    """
    import control

    given, measurements, controls = read(P, nmeas, ncon)
    structure = Structure.read(blocks, P.ninputs - ncon, P.noutputs - nmeas)
    sample_time = float(P.dt) if P.isdtime(strict=True) else 0.0
    plant = given
    gain = 0 * given.d22.T
    if sample_time:
        plant, gain = clear_of_minus_one(given)
        plant = plant.realised_as(inverse_tustin(plant.system, sample_time))
    with np.errstate(all="ignore"):
        controller = _designed(plant, structure)
    controller = tustin(controller, sample_time) if sample_time else controller
    controller = controller._replace(d=controller.d + gain)
    found = bounds(given.closed_by(controller), structure, sample_time)
    K = control.ss(*controller, dt=P.dt or 0, inputs=measurements, outputs=controls)
    return MuDesign(K, found.upper, found.lower)


def for_complex_blocks(plant: Generalised, structure: Structure) -> System:
    """A quick start of low order, by D-K iteration on a continuous plant."""
    return quick_controller(plant, structure)[0]


def _designed(plant: Generalised, structure: Structure) -> System:
    if not structure.real.any():
        return best_controller(plant, structure)

    def upper(controller: System) -> float:
        return bounds(plant.closed_by(controller), structure, 0.0, effort=_QUICK["effort"]).upper

    start, as_complex = quick_controller(plant, structure)
    first = _on_worst_plants(plant, structure, start)
    if _REAL_GAIN * (least := upper(first)) < as_complex:
        return first
    second = _on_worst_plants(plant, structure, best_controller(plant, structure))
    return second if upper(second) < least else first


def _on_worst_plants(plant: Generalised, structure: Structure, controller: System) -> System:
    """Each real block takes real values: its corners, and those that the analysis finds to be worst."""
    others = [each for each in structure.blocks if each.kind != "real"]
    if not others:
        return controller
    count, real = len(structure.blocks) - len(others), structure.real[structure.owner]
    firsts = [
        list(structure.rows).index(place.start)
        for place in np.array(structure.places)[structure.real]
    ]
    points: list[Array] = [np.zeros(count), *unit_box.corners_or_ends(count, _ALL_CORNERS)]

    def analysed(trial: System) -> MuBounds:
        found = bounds(plant.closed_by(trial), structure, 0.0, **_QUICK)
        if found.delta is not None:
            worst = (
                found.lower
                * found.delta[
                    firsts, np.flatnonzero(np.isin(structure.columns, structure.rows[firsts]))
                ].real
            )
            if all(abs(worst - each).max() > 0.05 for each in points):
                points.append(worst)
        return found

    best = analysed(controller)
    ambition = 1.4
    repeats = [each.size for each in structure.blocks if each.kind == "real"]
    for _ in range(_ROUNDS):
        while True:
            values = [np.repeat(each * ambition / best.upper, repeats) for each in points]
            plants = [
                _with_reals(plant, real[structure.columns], real[structure.rows], each)
                for each in values
            ]
            if all(is_stable(each.closed_by(controller).a) for each in plants):
                break
            ambition *= 0.95
        trial = tuning.tuned(plants, controller, Owners.of(others))
        found = analysed(trial)
        ambition = (
            min(1.1 * ambition, 1.4) if found.upper < _PROGRESS * best.upper else ambition**0.4
        )
        if found.upper < best.upper:
            controller, best = trial, found
        if abs(ambition - 1) < 0.003:
            break
    return controller


def _with_reals(plant: Generalised, outputs: Array, inputs: Array, values: Array) -> Generalised:
    """With the marked outputs fed back to the marked inputs through these values, and then left out."""
    (a, b, c, d), (p, m), n = plant.system, plant.d22.shape, len(plant.a)
    rows, columns = (
        np.concatenate([np.zeros(n), marks, np.zeros(more)]) > 0
        for marks, more in [(outputs, p), (inputs, m)]
    )
    whole = np.block([[a, b], [c, d]])
    kept, read = whole[~rows], whole[rows]
    parts = System(kept[:, ~columns], kept[:, columns], read[:, ~columns], read[:, columns])
    whole = closed(parts, values)
    return Generalised.split(
        System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]), p, m
    )
