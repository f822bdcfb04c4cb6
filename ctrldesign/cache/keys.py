"""A digest of all that a result depends on."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from ctrldesign import spool


def digest(*parts: object) -> str:
    """Of settings, dataclasses, arrays and plain data, to the last bit and in their order.

    Raises TypeError for anything else, so that nothing is left out of a key unseen.
    """
    return hashlib.sha256(json.dumps(parts, default=_content).encode()).hexdigest()[:32]


def _content(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            raise TypeError("an array of objects cannot be part of a key")
        content = hashlib.sha256()
        for piece in spool.as_bytes(value):
            content.update(piece)
        return [value.dtype.str, value.shape, content.hexdigest()]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, BaseModel):
        own = [getattr(value, name) for name in type(value).model_fields]
        return [type(value).__name__, own, value.model_fields_set, value.__pydantic_private__]
    if is_dataclass(value):
        return [type(value).__name__, [getattr(value, each.name) for each in fields(value)]]
    raise TypeError(f"a {type(value).__name__} cannot be part of a key")
