"""The keys that name a finite-element model's files, and the modal model that those hold."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictStr, model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.spec import limits, units
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import Numbers, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.spec.workspace import is_workspace
from ctrldesign.structures.imported import f06
from ctrldesign.structures.imported.bulk_data import BulkData
from ctrldesign.structures.imported.craig_bampton import Interface, fixed_interface_modes
from ctrldesign.structures.imported.matrix_pair import read_pair
from ctrldesign.structures.imported.nastran_text import text_of, units_in_banner
from ctrldesign.structures.modal_model import ModalModel


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | os.PathLike) else value


_Path = Annotated[StrictStr, BeforeValidator(_as_text)]
_Listed = Annotated[list[_Path], Field(min_length=1, max_length=20)]
_Paths = Annotated[_Listed, BeforeValidator(_as_list, json_schema_input_type=str | _Listed)]


class ModelUnits(Settings):
    """The model's files do not state these. Time is in seconds."""

    length: StrictStr
    """Such as "m", "mm" or "in"."""
    mass: StrictStr
    """After any PARAM,WTMASS: "kg" with N and m, "t" with N and mm, "slinch" with lbf and in."""

    @model_validator(mode="after")
    def _known(self) -> Self:
        self.sizes()
        return self

    def sizes(self) -> tuple[float, float]:
        """In m and in kg."""
        with under("length"):
            length = units.factor(self.length, "m")
        with under("mass"):
            return length, units.factor(self.mass, "kg")

    def require(self, stated: Mapping[str, str], evidence: str) -> None:
        """`stated` has a unit under "length", under "mass", or under both."""
        for kind, unit in stated.items():
            if not math.isclose(units.factor(getattr(self, kind), unit), 1, rel_tol=1e-2):
                cause = f'{evidence}, so the unit of {kind} is "{unit}". Correct this, or the file.'
                raise SpecError(cause, "units", kind)


class ModelFiles(Settings):
    matrices: _Path | None = None
    """Craig-Bampton mass and stiffness (.op4, .mat or .npz), or a fixed-interface normal-modes run
    (.f06)."""
    grids: _Paths | None = None
    """Files with the interface grids' bulk data, such as the .asm."""
    interface: Annotated[Numbers, Unit("m", shape=[(3,), (None, 3)])] | None = None
    """In place of `grids`: the interface points, each with six rows in the model's axes, before the
    modal rows."""
    units: ModelUnits | None = None
    """The files need them."""
    mass_matrix: StrictStr | None = None
    """Their names, if there are several or they are unlike MXX and MAA."""
    stiffness_matrix: StrictStr | None = None
    """Their names, if there are several or they are unlike MXX and MAA."""

    def load(self, files: Files) -> tuple[ModalModel, str]:
        """In SI units about the basic frame's origin, with a phrase that says what was read."""
        if self.matrices is None:
            raise SpecError("this key is missing. Name the model's file.", "matrices")
        if self.units is None:
            cause = 'the files state no units. Add them, as in { length = "mm", mass = "t" }.'
            raise SpecError(cause, "units")
        if self.grids and self.interface is not None:
            raise SpecError("the interface is given twice. Keep this or grids.", "interface")
        length, mass = self.units.sizes()
        points = None if self.interface is None else np.atleast_2d(self.interface) / length
        with under("grids"):
            bulk = BulkData(self.grids, files) if self.grids else None
        with under("matrices"):
            content = b"" if is_workspace(self.matrices) else files.read(self.matrices)
        printed = [self.matrices] if f06.is_f06(self.matrices, content) else []
        for name in [*(self.grids or []), *printed]:
            stated = units_in_banner(text_of(files.contents[name]))
            self.units.require(stated, f"the head of {name} names its units")
        with np.errstate(all="ignore"):
            if printed:
                with under("matrices"):
                    printout = f06.Printout(str(files.path(self.matrices)), text_of(content))
                    model, mass_from = printout.model(lambda grid: _located(grid, bulk, points))
                    weighed = printout.is_in_pounds_of_weight()
                if weighed:
                    evidence = "this run turned weights in pounds into masses"
                    self.units.require({"length": "in", "mass": "slinch"}, evidence)
                source = f"the participation factors in {self.matrices} and {mass_from}"
            else:
                model, source = self._reduced(self.matrices, files, bulk, points)
        source += f", with lengths in {self.units.length} and masses in {self.units.mass}"
        return model.in_si(length, mass), source

    def _reduced(
        self, name: str, files: Files, bulk: BulkData | None, points: Array | None
    ) -> tuple[ModalModel, str]:
        with under("matrices"):
            mass, stiffness, names = read_pair(
                name, files, (self.mass_matrix, self.stiffness_matrix)
            )
            if max(abs(mass).max(), abs(stiffness).max()) > limits.MAGNITUDE:
                raise SpecError(f"an entry is above {limits.MAGNITUDE:g}. Is the file damaged?")
        with under("grids"):
            if bulk:
                interfaces = list(bulk.interfaces(len(mass)))
            elif points is not None:
                interfaces = [Interface.of_points(points)]
            else:
                raise SpecError(
                    "the matrices do not say where the interface is. Name the .asm file here, "
                    'or give its points, as in interface = "[0, 0, 0] mm".'
                )
        faults = []
        for interface in interfaces:  # a wrong order cannot pass the checks of rigid motion
            try:
                with under("matrices"):
                    model = fixed_interface_modes(mass, stiffness, interface)
            except SpecError as error:
                faults.append(error)
            else:
                held = f"fixed at {len(interface.rows)} interface freedoms"
                return model, f"{' and '.join(names)} in {name}, {held}"
        raise faults[0]


def _located(grid: int, bulk: BulkData | None, points: Array | None) -> Array:
    if bulk:
        return bulk.position(grid)
    if points is None or len(points) > 1:
        raise SpecError(
            f"the factors are taken about grid {grid}, whose position the tables do not give. "
            "Name its bulk data under grids, or give that one point under interface."
        )
    return points[0]
