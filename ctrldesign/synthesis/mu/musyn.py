"""mu synthesis: D-K iteration, a reduction of the controller, and its tuning on the worst plants."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.hinf.generalised_plant import Generalised, read
from ctrldesign.synthesis.hinf.hinfsyn import hinfsyn
from ctrldesign.synthesis.hinf.sampled import clear_of_minus_one, inverse_tustin, tustin
from ctrldesign.synthesis.mu import d_scales, tuning
from ctrldesign.synthesis.mu.analysis import MuBounds, bounds
from ctrldesign.synthesis.mu.d_scales import Owners
from ctrldesign.synthesis.mu.structure import Structure, closed
from ctrldesign.synthesis.norms import is_stable, response
from ctrldesign.synthesis.realisation import System, in_series, inverse
from ctrldesign.synthesis.reduction import reduced

if TYPE_CHECKING:
    import control

_ITERATIONS = 10  # of D-K iteration
_PROGRESS = 0.99  # a bound that falls by less has stalled
_REDUCTION = 1.05  # the rise in the bound that a lower order may cost, before it is tuned
_ROUNDS = 12  # of tuning on the worst plants
_ALL_CORNERS = 3  # real blocks: each corner is one more plant to tune on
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
        controller = _on_worst_plants(plant, structure, for_complex_blocks(plant, structure))
    controller = tustin(controller, sample_time) if sample_time else controller
    controller = controller._replace(d=controller.d + gain)
    found = bounds(given.closed_by(controller), structure, sample_time)
    K = control.ss(*controller, dt=P.dt or 0, inputs=measurements, outputs=controls)
    return MuDesign(K, found.upper, found.lower)


def for_complex_blocks(plant: Generalised, structure: Structure) -> System:
    """By D-K iteration on a continuous plant, and of as low an order as it allows."""
    owners = Owners.of(structure.blocks)

    def complex_bound(controller: System) -> float:
        return (
            float(_d_step(plant, controller, owners)[2].max())
            if is_stable(plant.closed_by(controller).a)
            else np.inf
        )

    return _of_lower_order(_by_d_k(plant, structure, owners), complex_bound)


def _d_step(plant: Generalised, controller: System, owners: Owners) -> tuple[Array, Array, Array]:
    """Frequencies, and at each the factors' logarithms and the bound."""
    frequencies = tuning.grid(loop := plant.closed_by(controller))
    return frequencies, *d_scales.best_logs(response(loop, 1j * frequencies), owners)


def _by_d_k(plant: Generalised, structure: Structure, owners: Owners) -> System:
    """Every block counts as complex here."""
    import control

    (p, m), scaled, found = plant.d22.shape, plant.system, list[tuple[float, System]]()
    for _ in range(_ITERATIONS if len(structure.blocks) > 1 else 1):
        try:
            controller = System(
                *control.ssdata(
                    hinfsyn(
                        control.ss(*scaled), p, m, "riccati" if found else "auto", tolerance=0.02
                    ).K
                )
            )
        except DesignError:
            if found:
                break
            raise
        if not is_stable(plant.closed_by(controller).a):
            break
        frequencies, logs, sizes = _d_step(plant, controller, owners)
        found.append((sizes.max(), controller))
        if len(found) > 2 and min(each[0] for each in found[-2:]) > _PROGRESS * min(
            each[0] for each in found[:-2]
        ):
            break
        weights = (sizes / sizes.max()) ** 2 + 0.02
        factors = [d_scales.fitted(frequencies, each, weights) for each in logs.T]
        of_outputs = _side_by_side(factors, [each.columns for each in structure.blocks], p)
        of_inputs = _side_by_side(
            list(map(inverse, factors)), [each.rows for each in structure.blocks], m
        )
        scaled = in_series(in_series(of_inputs, plant.system), of_outputs)
    if not found:
        raise DesignError("rounding spoils the first controller. Rescale the plant's states.")
    return min(found, key=lambda each: each[0])[1]


def _side_by_side(factors: Sequence[System], sizes: Sequence[int], more: int) -> System:
    """Each factor on its block's channels, and then 1 on the last block's and so many more."""
    count = sizes[-1] + more
    copies = [each for each, size in zip(factors, sizes, strict=False) for _ in range(size)]
    copies.append(
        System(np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)), np.eye(count))
    )
    return System(*(block_diag(*parts) for parts in zip(*copies, strict=True)))


def _of_lower_order(controller: System, bound: Callable[[System], float]) -> System:
    """By balanced truncation, which keeps every pole that is not stable."""
    allowed = _REDUCTION * bound(controller)
    for order in range(1, len(controller.a)):
        try:
            found = reduced(*controller[:3], order, "balanced")
        except (SpecError, np.linalg.LinAlgError):
            continue
        if bound(trial := controller.transformed(found.projection, found.lift)) <= allowed:
            return trial
    return controller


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
    points: list[Array] = [np.zeros(count)]
    if count:
        points.extend(unit_box.corners_or_ends(count, _ALL_CORNERS))

    def analysed(trial: System) -> MuBounds:
        found = bounds(plant.closed_by(trial), structure, 0.0, **_QUICK)
        if count and found.delta is not None:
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
    for _ in range(_ROUNDS if count else 1):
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
