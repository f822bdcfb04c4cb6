"""Modes from a table: name, frequency with its unit in the header, damping, and three couplings."""

from __future__ import annotations

import csv
import re
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator, Field, ValidationInfo

from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files, decode
from ctrldesign.structures.modes import Mode

_HEADER = r"name,frequency \[(.+)\],damping,coupling_x,coupling_y,coupling_z"


def _from_table(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    header, *lines = decode((info.context or Files()).read(value)).strip().split("\n")
    if not (found := re.fullmatch(_HEADER, header)):
        raise SpecError(f"{value} has an unknown header.")
    return [
        {"name": name, "frequency": f"{frequency} {found[1]}", "damping": damping, "coupling": rest}
        for name, frequency, damping, *rest in csv.reader(lines)
    ]


ModeList: TypeAlias = Annotated[
    list[Mode], Field(max_length=limits.MODES), BeforeValidator(_from_table)
]
