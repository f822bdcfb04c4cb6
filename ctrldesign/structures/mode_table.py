"""Modes from a table: a frequency with its unit, three couplings, and perhaps damping and a name."""

from __future__ import annotations

from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator, Field, ValidationInfo

from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.spec import limits, numerals, units
from ctrldesign.spec.files import Files
from ctrldesign.spec.sheets import Cell
from ctrldesign.spec.tables import Numbers, Table, located, read_table
from ctrldesign.structures.modes import Mode

_HEADINGS = {
    "name": "(mode)?name|label",
    "frequency": "(natural|cantilever|modal|eigen)?freq(uency)?|omega|ω|fn?",
    "damping": "(modal|critical)?damping(ratio)?|zeta|ζ",
    **{f"coupling_{axis}": f"coupling(about)?{axis}|{axis}coupling" for axis in "xyz"},
}
_COUPLINGS = ["coupling_x", "coupling_y", "coupling_z"]
_SI = {"frequency": "rad/s", "damping": ""} | dict.fromkeys(_COUPLINGS, "kg^0.5 m")
_HEAVY_DAMPING = 0.2  # no structure has more, so a bare number above it may well be a percentage


def _from_table(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    if value.lower().endswith((".f06", ".op4", ".mat")):
        raise SpecError(
            "this is a finite-element model. Name it in [[plant.components]], under matrices."
        )
    table = read_table(value, info.context or Files(), _HEADINGS)
    _check_shape(table)
    headings = [column.heading for key, column in table.columns.items() if key in _SI]
    cells = [table.cell(row, heading) for row in table.rows for heading in headings]
    numbers, modes, found = Numbers(table.sheet, cells), [], list[Complaint]()
    for row in table.rows:
        with under(collect=found):
            modes.append(_mode(table, numbers, row))
    if found:
        raise SpecError(dict.fromkeys(found))
    return modes


def _check_shape(table: Table) -> None:
    sheet, first = table.sheet, next(iter(table.columns.values())).heading
    if missing := [key for key in ["frequency", *_COUPLINGS] if key not in table.columns]:
        cause = f"there is no column headed {' or '.join(missing)}. Add it, or rename one."
        raise sheet.error(cause, table.others[0] if table.others else first)
    if not 1 <= len(table.rows) <= limits.MODES:
        cause = f"there are {len(table.rows)} modes. Give from 1 to the limit of {limits.MODES}."
        raise sheet.error(cause, first)
    if "damping" not in table.columns:
        for heading in table.others:
            texts = [table.cell(row, heading).text for row in table.rows]
            counts = texts == [str(number + 1) for number in range(len(texts))]
            if not counts and any(map(numerals.split, texts)):
                remedy = 'Head it "damping" if it is that. If not, add a damping column.'
                raise sheet.error(f'unknown column "{heading.text[:40]}". {remedy}', heading)


def _mode(table: Table, numbers: Numbers, row: list[Cell]) -> Mode:
    cells = {key: table.cell(row, column.heading) for key, column in table.columns.items()}
    si = {key: _quantity(table, numbers, key, cells[key]) for key in _SI if key in cells}
    keys = {
        "name": (cells["name"].text or None) if "name" in cells else None,
        "frequency": f"{si['frequency']!r} rad/s",
        "damping": si.get("damping", 0.0),
        "coupling": [si[key] for key in _COUPLINGS],
    }
    try:
        return Mode.read(keys)
    except SpecError as error:
        fault = error.complaints[0]
        raise table.sheet.error(fault.cause, cells.get(str(fault.key[0]), row[0])) from None


def _quantity(table: Table, numbers: Numbers, key: str, cell: Cell) -> float:
    """In SI. A unit in the cell stands before one in the heading."""
    column, (number, own_unit) = table.columns[key], numbers.read(cell)
    unit = own_unit or column.unit
    with located(table.sheet, cell if own_unit else column.heading):
        if key == "frequency" and not unit:
            raise SpecError('the frequency has no unit. Head it "frequency [Hz]", or [rad/s].')
        size = units.factor(unit, _SI[key]) if unit else 1.0
    if key == "damping" and unit is None and number > _HEAVY_DAMPING:
        remedy = 'Head the column "damping [%]" or "damping [-]".'
        raise table.sheet.error(f"{number:g} may be a percentage or a ratio. {remedy}", cell)
    return number * size


ModeList: TypeAlias = Annotated[
    list[Mode], Field(max_length=limits.MODES), BeforeValidator(_from_table)
]
