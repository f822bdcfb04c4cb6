"""A designed controller as plain data: all that a .ctrl file holds."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any, Final, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from ctrldesign.arrays import Array
from ctrldesign.errors import Complaint, SpecError
from ctrldesign.methods.registry import AnyMethod
from ctrldesign.plants.registry import AnyPlant
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files, decode, read_bytes
from ctrldesign.spec.settings import Settings

FORMAT: Final = 1


def _array(value: Any) -> Array:
    try:
        if isinstance(value, dict):
            value = np.reshape(value["values"], value["shape"])
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, KeyError, OverflowError):
        raise SpecError("expected a shape and its values. The file is damaged.") from None
    if not np.isfinite(array).all():
        raise SpecError("a designed number is not finite. Design the controller again.")
    return array


def _listed(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


class SavedController(Settings):
    format: Literal[1] = FORMAT
    plant: AnyPlant
    controller: AnyMethod
    numbers: dict[str, Annotated[Any, PlainValidator(_array), PlainSerializer(_listed)]]

    def require_storable(self) -> None:
        if reason := self.controller.why_not_stored:
            raise SpecError(f"{reason}.")

    def as_bytes(self) -> bytes:
        self.require_storable()
        return json.dumps(self.as_table(), indent=1, allow_nan=False).encode()

    @classmethod
    def from_bytes(cls, content: bytes) -> SavedController:
        return cls.read(_document(content), Files(folder=None))

    @classmethod
    def open(cls, path: Path) -> SavedController:
        content = read_bytes(path, limits.DATA_FILE_BYTES)
        try:
            return cls.from_bytes(content)
        except SpecError as error:
            raise SpecError(
                Complaint(c.cause, c.key, str(path)) for c in error.complaints
            ) from None


def _document(content: bytes) -> dict[str, Any]:
    try:
        document = json.loads(decode(content))
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise SpecError("this is not a saved controller. Name a .ctrl file that `save` wrote.")
    if document["format"] > FORMAT:
        raise SpecError(
            "a later release of ctrldesign wrote this file. Upgrade to read it.", "format"
        )
    return document
