"""Results as one line of JSON, and then their arrays' bytes. Reading one runs no code.

It holds plain data, arrays, and the attributes of this package's own objects, to the last bit.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Matrix

_PLAIN = (type(None), bool, int, float, str)
_COLLECTIONS = {each.__name__: each for each in (list, tuple, set, frozenset)}
_PACKAGE = "ctrldesign."


class Encoded:
    """Raises TypeError for a value that holds anything else."""

    def __init__(self, value: object) -> None:
        self._arrays: list[Matrix] = []
        self._places: dict[int, int] = {}
        tree = self._tree(value)
        layouts = [(each.dtype.str, each.shape, _is_by_columns(each)) for each in self._arrays]
        self._line = json.dumps([layouts, tree]).encode() + b"\n"
        self.size = len(self._line) + sum(each.nbytes for each in self._arrays)

    def __iter__(self) -> Iterator[bytes]:
        yield self._line
        for each in self._arrays:
            yield from spool.as_bytes(each)

    def _tree(self, value: Any) -> Any:
        """Whatever is not plain becomes a list that starts with its kind."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind in _COLLECTIONS.values():
            return [kind.__name__, *map(self._tree, value)]
        if kind is dict:
            return ["dict", *(self._tree(each) for pair in value.items() for each in pair)]
        if kind is complex:
            return ["complex", value.real, value.imag]
        if kind is range:
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, self._tree(value.item())]
        if kind is np.ndarray and not value.dtype.hasobject:
            if self._places.setdefault(id(value), len(self._arrays)) == len(self._arrays):
                self._arrays.append(value)
            return ["array", self._places[id(value)]]
        if not kind.__module__.startswith(_PACKAGE):
            raise TypeError(f"a {kind.__name__} cannot be kept")
        content = tuple(value) if isinstance(value, tuple) else vars(value)
        return ["object", kind.__module__, kind.__name__, self._tree(content)]


def decoded(file: BinaryIO) -> Any:
    layouts, tree = json.loads(file.readline())
    return _value(tree, [_array(file, *each) for each in layouts])


def _is_by_columns(array: Matrix) -> bool:
    """A product's last bits depend on the order in which its factors lie in memory."""
    return bool(array.flags.f_contiguous and not array.flags.c_contiguous)


def _array(file: BinaryIO, dtype: str, shape: list[int], is_by_columns: bool) -> Matrix:
    if np.dtype(dtype) == float and spool.is_long(math.prod(shape)):
        array = spool.zeros(*shape)
    else:
        array = np.zeros(shape, dtype, "F" if is_by_columns else "C")
    for rows in spool.blocks(rowed := np.atleast_1d(array)):
        part = rowed[rows]
        part[:] = np.frombuffer(file.read(part.nbytes), dtype).reshape(part.shape)
    return array


def _value(tree: Any, arrays: list[Matrix]) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, *parts = tree
    parts = [_value(each, arrays) for each in parts]
    match kind:
        case "dict":
            return dict(zip(parts[::2], parts[1::2], strict=True))
        case "complex":
            return complex(*parts)
        case "range":
            return range(*parts)
        case "scalar":
            return np.dtype(parts[0]).type(parts[1])
        case "array":
            return arrays[parts[0]]
        case "object":
            return _object(*parts)
    return _COLLECTIONS[kind](parts)


def _object(module: str, name: str, content: Any) -> Any:
    """Of a class that is imported already. No method of it is called."""
    kind = getattr(sys.modules[module], name)
    if not (isinstance(kind, type) and kind.__module__.startswith(_PACKAGE)):
        raise TypeError(f"{name} is no class of this package")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, content)
    vars(found := object.__new__(kind)).update(content)
    return found
