"""The mass and the stiffness matrix, among the others in an OP4, .mat or .npz file."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.scratch import scratch_folder
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files
from ctrldesign.spec.workspace import is_workspace, read_workspace
from ctrldesign.structures.imported.nastran_text import pyyeti_nastran, text_of

Listing = Sequence[tuple[str, tuple[int, ...]]]  # each matrix's name and shape
Names = tuple[str | None, str | None]
_FIRST_RECORDS = (24, 48)  # bytes in a binary file's first record, with 32-bit and 64-bit words


class MatrixPair(NamedTuple):
    mass: Array
    stiffness: Array
    names: Sequence[str]


def read_pair(name: str, files: Files, wanted: Names) -> MatrixPair:
    if not is_workspace(name):
        return _from_op4(name, files.read(name), wanted)
    space = read_workspace(name, files)
    names = _chosen(name, [(key, each.shape) for key, each in space.variables.items()], wanted)
    mass, stiffness = (space.matrix(key, limits.FREEDOMS) for key in names)
    return MatrixPair(mass, stiffness, names)


def _chosen(file: str, listing: Listing, wanted: Names) -> tuple[str, str]:
    """Unless they are named, the two whose names differ as MXX and KXX, or mass and stiffness, do."""
    square = [
        (name, shape[0]) for name, shape in listing if len(shape) == 2 and shape[0] == shape[1] > 1
    ]

    def fits(name: str, given: str | None) -> bool:
        return (
            given is None
            or given == name
            or (given.lower() == name.lower() and given not in dict(square))
        )

    pairs = [
        (mass, stiffness)
        for mass, rows in square
        for stiffness, size in square
        if rows == size
        and mass != stiffness
        and fits(mass, wanted[0])
        and fits(stiffness, wanted[1])
        if all(wanted) or stiffness.lower() in _partners(mass.lower())
    ]
    if len(pairs) == 1:
        if dict(square)[pairs[0][0]] > limits.FREEDOMS:
            raise SpecError(
                f"{pairs[0][0]} is over the limit of {limits.FREEDOMS} rows. Reduce the model."
            )
        return pairs[0]
    if pairs and len(set(pairs)) == 1:
        raise SpecError(
            f"{file} holds {pairs[0][0]} or {pairs[0][1]} twice. Write one model to a file."
        )
    held = ", ".join(f"{name} ({rows} rows)" for name, rows in square[:20]) or "none"
    raise SpecError(
        f"{file} has {'more than one' if pairs else 'no'} pair of mass and stiffness matrices"
        f"{' by those names' if any(wanted) else ''}. Its square matrices are: {held}. "
        "Name two of one size under mass_matrix and stiffness_matrix."
    )


def _partners(mass: str) -> list[str]:
    holder, dot, name = mass.rpartition(".")
    names = [re.sub("^m", "k", name), re.sub("_m$", "_k", name)]
    names += [name.replace("mass", word) for word in ("stiffness", "stiff", "stif")]
    return [holder + dot + each for each in names]


def _from_op4(file: str, content: bytes, wanted: Names) -> MatrixPair:
    op4 = pyyeti_nastran().op4
    with (
        scratch_folder() as folder,
        warnings.catch_warnings(action="ignore"),
    ):
        path = Path(folder, "matrices.op4")  # pyYeti takes only a path
        try:
            path.write_bytes(_tidied(content))
            listed, shapes = op4.dir(str(path), verbose=False)[:2]
            names = _chosen(file, list(zip(map(str.upper, listed), shapes, strict=True)), wanted)
            found = op4.read(str(path), [name.lower() for name in names])
            mass, stiffness = (found[name.lower()] for name in names)
        except SpecError:
            raise
        except Exception:  # pyYeti passes on whatever a bad record raises
            raise SpecError(
                f"cannot read {file} as an OP4 file: it is cut short, damaged or of another kind. "
                "Name an .op4, .mat, .npz or .f06 file."
            ) from None
    for name, matrix in zip(names, (mass, stiffness), strict=True):
        if np.iscomplex(matrix).any() or not np.isfinite(matrix).all():
            raise SpecError(f"{name} in {file} is complex or not finite. Write the real matrix.")
    return MatrixPair(mass.real, stiffness.real, names)


def _tidied(content: bytes) -> bytes:
    """pyYeti stops at a blank line, looks for D exponents once, and trusts a record's length."""
    for order in ("little", "big"):
        if int.from_bytes(content[:4], order) in _FIRST_RECORDS:
            start = 0
            while start < len(content):
                marker = content[start : start + 4]
                start += 8 + int.from_bytes(marker, order)
                if content[start - 4 : start] != marker:
                    raise EOFError
            return content
    lines = [line for line in text_of(content).split("\n") if line.strip("\x1a \t")]
    return re.sub(r"(?<=\d)[Dd](?=[-+]\d)", "E", "\n".join([*lines, ""])).encode("ascii")
