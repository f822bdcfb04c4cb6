"""The named arrays of a MATLAB .mat file or a NumPy .npz file. Nothing is unpickled."""

from __future__ import annotations

import io
import logging
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ctrldesign.arrays import Array
from ctrldesign.errors import InstallationError, SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files
from ctrldesign.spec.settings import unknown

_NAMED = re.compile(r"(.+\.(?:mat|npz))(?:#(.+))?", re.IGNORECASE)
_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
_HEADER = 128  # bytes, of a version 5 file
_COMPRESSED = 15  # the tag of a zipped variable
_LONGEST_CELL = 5  # A, B, C, D and a sample time
_DEEPEST = 3  # structs within structs


@dataclass(frozen=True)
class Variable:
    """Its shape is known before its numbers are fetched."""

    shape: tuple[int, ...]
    fetch: Callable[[], Any]

    @classmethod
    def of(cls, value: Any) -> Variable:
        return cls(value.shape, lambda: value)


@dataclass
class Workspace:
    """A struct's field is named "struct.field", and a cell's first entry "cell{1}".

    `objects` gives the class of each MATLAB object. Within a struct, `outer` holds the variables of
    the whole file.
    """

    name: str
    variables: dict[str, Variable] = field(default_factory=dict)
    objects: dict[str, str] = field(default_factory=dict)
    outer: dict[str, Variable] = field(default_factory=dict)

    def matrix(self, name: str, most: int = limits.STATES) -> Array:
        """Real and finite."""
        matrix = self.numbers(name, most)
        if np.iscomplexobj(matrix):
            raise SpecError(f"{name} is complex. Give a real realisation.")
        if not np.isfinite(matrix).all():
            raise SpecError(f"{name} in {self.name} holds NaN or infinity. Check how it was made.")
        return matrix

    def numbers(self, name: str, most: int) -> Any:
        """Real or complex, in at most two dimensions."""
        if name not in self.variables:
            raise SpecError(f"{self.name}: " + unknown("numeric variable", name, self.variables))
        shape = self.variables[name].shape
        if len(shape) > 2:
            cause = f"{name} has {len(shape)} dimensions. Save one matrix, such as {name}(:, :, 1)."
            raise SpecError(cause)
        if max(shape, default=1) > most:
            raise SpecError(f"{name} is over the limit of {most} rows or columns. Reduce it.")
        with _reading(self.name):
            value = self.variables[name].fetch()
            if sparse.issparse(value):
                value = value.tocsc()
                value.check_format(full_check=True)  # toarray trusts the indices
                value = value.toarray()
            if value.dtype.names:  # as version 7.3 stores a complex number
                parts, value = value, value["real"].astype(complex)
                value.imag = parts["imag"]
            return value.astype(complex if np.iscomplexobj(value) else float)

    def within(self, holder: str) -> Workspace:
        """The fields of one struct, under their own names."""
        variables = {
            name.removeprefix(f"{holder}."): variable
            for name, variable in self.variables.items()
            if name.startswith(f"{holder}.")
        }
        objects = {name: kind for name, kind in self.objects.items() if name == holder}
        if not variables and not objects:
            known = ", ".join(self.structs()) or "none"
            raise SpecError(f'{self.name} has no struct "{holder[:60]}". It has: {known}.')
        return Workspace(self.name, variables, objects, self.outer or self.variables)

    def structs(self) -> list[str]:
        return list(dict.fromkeys(n.rpartition(".")[0] for n in self.variables if "." in n))


def is_workspace(name: str) -> bool:
    return bool(_NAMED.fullmatch(name))


def read_workspace(name: str, files: Files) -> Workspace:
    """`name` is a file, or "file.mat#model" for one struct in it."""
    if not (named := _NAMED.fullmatch(name)):
        raise SpecError('expected a .mat or .npz file. For CSV, name one for each: A = "a.csv".')
    content, found = files.read(named[1]), Workspace(named[1])
    with _reading(found.name):
        if content.startswith(b"PK"):
            _add_npz(found, content)
        elif b"\x89HDF" in (content[:4], content[512:516]):
            import h5py

            _add_hdf5(found, h5py.File(io.BytesIO(content), "r"), "")
        else:
            _add_mat(found, content)
    return found.within(named[2]) if named[2] else found


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except SpecError:
        raise
    except Exception:  # a damaged archive surfaces as any of a dozen errors
        raise SpecError(
            f"cannot read numeric matrices from {name}. Save plain matrices, with numpy.savez or "
            "with MATLAB's or Octave's save -v7."
        ) from None


def _require_small(size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        most = limits.UNPACKED_BYTES / 1e6
        raise SpecError(f"the file unpacks to over the limit of {most:g} MB. Save only the model.")


def _add_npz(found: Workspace, content: bytes) -> None:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    _require_small(sum(member.file_size for member in members))
    archive = np.load(io.BytesIO(content), allow_pickle=False)
    for name in archive:
        shape: tuple[int, ...] = ()
        with suppress(ValueError):  # an array of objects is refused only if it is wanted
            shape = archive[name].shape
        found.variables[name] = Variable(shape, partial(archive.get, name))


def _add_mat(found: Workspace, content: bytes) -> None:
    from scipy.io import loadmat, matlab

    parts = [io.BytesIO(content)]
    if matlab.matfile_version(parts[0])[0] == 1:
        _require_small(_unpacked_size(content))
        # One at a time, since SciPy before 1.18 gives every object the same name.
        parts = [part for name, part in matlab.varmats_from_mat(parts[0]) if name]
    for part in parts:
        for name, value in loadmat(part).items():
            if not name.startswith("__"):
                _add_value(found, name, value)


def _unpacked_size(content: bytes) -> int:
    order, start, total = "<" if content[126:128] == b"IM" else ">", _HEADER, 0
    while start < len(content) and total <= limits.UNPACKED_BYTES:
        tag, size = struct.unpack_from(f"{order}II", content, start)
        body, start = memoryview(content)[start + 8 : start + 8 + size], start + 8 + size
        if len(body) < size:
            raise EOFError
        if tag == _COMPRESSED:
            size = len(zlib.decompressobj().decompress(body, limits.UNPACKED_BYTES + 1))
        total += size
    return total


def _add_value(found: Workspace, name: str, value: Any) -> None:
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        _add_object(found, name, value)
    elif kind := getattr(value, "classname", None):
        found.objects[name] = kind
    elif value.dtype.kind in "biufc":
        found.variables[name] = Variable.of(value)
    elif value.dtype.names and value.size == 1 and name.count(".") < _DEEPEST:
        for key in value.dtype.names:
            if hasattr(inner := value[key].item(), "dtype"):
                _add_value(found, f"{name}.{key}", inner)
    elif value.dtype == object and _is_a_short_cell(name, value.size):
        for number, inner in enumerate(value.ravel("F"), start=1):
            if hasattr(inner, "dtype"):
                _add_value(found, f"{name}{{{number}}}", inner)


def _is_a_short_cell(name: str, size: int) -> bool:
    return size <= _LONGEST_CELL and "{" not in name


def _add_object(found: Workspace, name: str, value: Any) -> None:
    """Only its class is noted, so one that cannot be told does not spoil the file."""
    fields, kind = value.dtype.names or (), ""
    if "_Class" in fields:
        kind = _text(value["_Class"].item())
    elif "s0" in fields and "s2" in fields:  # SciPy before 1.18
        name, kind = _text(value["s0"].item()) or name, _text(value["s2"].item())
    else:
        cause = InstallationError.changed("scipy", "MATLAB's objects", "1.17.1")
        logging.getLogger("ctrldesign").warning(
            "An object in %s is left out: %s", found.name, cause
        )
    found.objects[name] = kind


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _add_hdf5(found: Workspace, group: Any, prefix: str) -> None:
    """Version 7.3, which stores each array transposed."""
    import h5py

    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        _add_stored(found, prefix + key, group[key])


def _add_stored(found: Workspace, name: str, item: Any) -> None:
    import h5py

    kind = np.array(item.attrs.get("MATLAB_class", "")).astype(str).item()
    is_empty = item.attrs.get("MATLAB_empty")
    if kind == "struct" and isinstance(item, h5py.Group) and name.count(".") < _DEEPEST:
        _add_hdf5(found, item, f"{name}.")
    elif kind == "cell" and not is_empty and _is_a_short_cell(name, item.size):
        for number, reference in enumerate(_stored(item).ravel("F"), start=1):
            _add_stored(found, f"{name}{{{number}}}", item.file[reference])
    elif not _NUMERIC.fullmatch(kind):
        found.objects[name] = kind
    elif "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        found.variables[name] = Variable(shape, partial(_sparse, item, shape))
    elif is_empty:
        found.variables[name] = Variable((0, 0), partial(np.zeros, (0, 0)))
    else:
        found.variables[name] = Variable(item.shape[::-1], partial(_stored, item))


def _stored(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise SpecError(f"{dataset.name[1:]} is kept in another file. Save it within this one.")
    _require_small(dataset.nbytes)
    return dataset[()].T


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return np.zeros(shape)
    values, rows, starts = (_stored(group[key]) for key in ("data", "ir", "jc"))
    return sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
