"""A structure's finite elements and components, reduced to the modes of the spacecraft plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg import eigh

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.structures.elements import Field
from ctrldesign.structures.modes import Modes
from ctrldesign.structures.structure import Structure

# Six cantilever modes put four free ones within 0.5 %, however light the hub; two put one there.
_MOST = 6
_LEAST = 2


def reduced(structure: Structure) -> Modes:
    """The modes with the hub kept from turning, slowest first."""
    found: dict[Field, tuple[Array, Array]] = {}
    for index, line in enumerate(structure.lines):
        with under("appendages", index):
            found |= _kept([field for field in structure.fields if field.line is line])
    names = [
        f"appendage {field.number} {field.motion} {order + 1}"
        for field, (frequencies, _) in found.items()
        for order in range(len(frequencies))
    ]
    components, shapes = structure.components, structure.stacked(lambda field: found[field][1])
    names += [f"{each.name} mode {n + 1}" for each in components for n in range(len(each.damping))]
    frequencies = np.concatenate(
        [each for each, _ in found.values()] + [each.model.frequencies for each in components]
    )
    ratios = np.concatenate(
        [np.full(len(found[field][0]), field.line.appendage.damping) for field in found]
        + [each.damping for each in components]
    )
    factors = [np.hstack([field.momentum, field.coupling]) for field in structure.fields]
    participation = [shapes @ np.vstack(factors)] if factors else []
    participation += [each.model.participation for each in components]
    momentum, coupling = np.hsplit(np.vstack(participation), 2)
    coupling = coupling - np.cross(structure.centre, momentum)
    in_components = np.eye(len(names))[:, len(shapes) :]
    shapes = np.pad(shapes, [(0, len(names) - len(shapes)), (0, 0)])
    dampers = shapes @ structure.stacked(lambda field: field.dampers) @ shapes.T
    damping = np.diag(2 * ratios * frequencies) + dampers
    modes = Modes(names, frequencies, damping, coupling, shapes, structure, in_components)
    if structure.mass is not None:
        modes = _with_recoil(modes, momentum / np.sqrt(structure.mass))
    ranks = np.log(modes.frequencies).round(6)  # so that twins stay in their appendages' order
    return modes.keep(np.argsort(ranks, kind="stable").tolist())


def _kept(fields: Sequence[Field]) -> dict[Field, tuple[Array, Array]]:
    """The frequencies and shapes that one appendage keeps of each of its motions."""
    asked = fields[0].line.appendage.modes
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            found = [field.lowest_modes(asked or _MOST) for field in fields]
    except (ArithmeticError, ValueError):
        cause = "its sizes, masses and stiffnesses are too far apart to solve. Check their units."
        raise SpecError(cause) from None
    spectra = [frequencies for frequencies, _ in found]
    if asked:
        owners = np.repeat(range(len(fields)), [len(each) for each in spectra])
        if len(owners) < asked:
            cause = f"the elements have only {len(owners)} modes. Keep fewer, or add elements."
            raise SpecError(cause, "modes")
        lowest = owners[np.argsort(np.concatenate(spectra), kind="stable")[:asked]]
        counts = np.bincount(lowest, minlength=len(fields)).tolist()
    else:
        bending = [each[-1] for each, f in zip(spectra, fields, strict=True) if not f.twists]
        cutoff = min(bending, default=np.inf) * (1 + 1e-6)
        counts = [max(_LEAST, int((each <= cutoff).sum())) for each in spectra]
    return {
        field: (frequencies[:count], shapes[:count])
        for field, (frequencies, shapes), count in zip(fields, found, counts, strict=True)
    }


def _with_recoil(modes: Modes, recoil: Array) -> Modes:
    """The hub moves against the modes so that the centre of mass stays: their mass is I - R R'."""
    mass = np.eye(len(modes)) - recoil @ recoil.T
    inverse, mixing = eigh(mass, np.diag(modes.frequencies**2))
    frequencies = 1 / np.sqrt(inverse)
    mixing = mixing * frequencies
    # Each keeps the name of its main part.
    order = scipy.optimize.linear_sum_assignment(-abs(mixing))[1]
    mixing = mixing[:, order] * np.where(np.diag(mixing[:, order]) < 0, -1, 1)
    return replace(
        modes,
        frequencies=frequencies[order],
        damping=mixing.T @ modes.damping @ mixing,
        coupling=mixing.T @ modes.coupling,
        shapes=mixing.T @ modes.shapes,
        in_components=mixing.T @ modes.in_components,
    )
