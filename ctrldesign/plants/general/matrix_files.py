"""The matrices of a linear plant, from a .mat or .npz file or a python-control system."""

from __future__ import annotations

import io
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files


def from_file(name: str, files: Files) -> dict[str, Any]:
    """Those of A, B, C, D and E that the file holds. Nothing is unpickled."""
    content, suffix = files.read(name), name.rpartition(".")[2].lower()
    if suffix not in ("mat", "npz"):
        raise SpecError('expected a .mat or .npz file. For CSV, name one for each: A = "a.csv".')
    try:
        found = (_from_mat if suffix == "mat" else _from_npz)(io.BytesIO(content))
        matrices = {key.upper(): _real(key, value) for key, value in found.items()}
    except SpecError:
        raise
    except Exception:  # a damaged archive surfaces as any of a dozen errors
        raise SpecError(
            f"cannot read numeric matrices from {name}. Save plain matrices, with numpy.savez or "
            "with MATLAB's save -v7."
        ) from None
    if not {"A", "B"} <= set(matrices):
        raise SpecError(f"{name} must hold matrices named A and B, and may hold C, D and E.")
    return matrices


def from_system(system: Any) -> dict[str, Any]:
    """The keys of a `linear` table for a control.StateSpace or TransferFunction."""
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise SpecError("expected a control.StateSpace, or the name of a .mat or .npz file.")
    if system.dt is True:
        raise SpecError("a discrete system needs its sample time. Give it a number for dt.")
    try:
        system = control.ss(system)
    except ValueError as error:
        raise SpecError(f"this system has no state-space form: {error}.") from None
    table = {key: getattr(system, key) for key in "ABCD"} | {"sample_time": system.dt or None}
    names = {"states": system.state_labels, "inputs": system.input_labels}
    names["outputs"] = system.output_labels
    return table | {key: labels for key, labels in names.items() if "[" not in "".join(labels)}


def _wanted(key: str) -> bool:
    return key.upper() in ("A", "B", "C", "D", "E")


def _from_mat(file: io.BytesIO) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    shapes = {key: shape for key, shape, _ in whosmat(file) if _wanted(key)}
    for key, shape in shapes.items():
        _require_small(key, max(shape), limits.STATES)
    return {
        key: value
        for key, value in loadmat(file, variable_names=list(shapes)).items()
        if key in shapes
    }


def _from_npz(file: io.BytesIO) -> dict[str, Any]:
    for member in zipfile.ZipFile(file).infolist():
        if _wanted(key := member.filename.removesuffix(".npy")):
            _require_small(key, member.file_size, 17 * limits.STATES**2)
    file.seek(0)
    archive = np.load(file, allow_pickle=False)
    return {key: archive[key] for key in archive if _wanted(key)}


def _require_small(key: str, size: int, most: int) -> None:
    if size > most:
        raise SpecError(f"{key} is over the limit of {limits.STATES} rows or columns. Reduce it.")


def _real(key: str, value: Any) -> Any:
    matrix = value.toarray() if sparse.issparse(value) else np.asarray(value)
    if np.iscomplexobj(matrix):
        raise SpecError(f"{key} is complex. Give a real realisation.")
    return matrix.astype(float)
