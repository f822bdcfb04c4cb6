"""A [[components]] table: a finite-element model, and its place on the hub."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import StrictStr, ValidationInfo, model_validator
from scipy.spatial.transform import Rotation

from ctrldesign.errors import SpecError
from ctrldesign.plants.attitude import Attitude
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files
from ctrldesign.spec.quantities import ONE_OR_LIST, Count, Name, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings
from ctrldesign.structures.imported.model_files import ModelFiles
from ctrldesign.structures.modal_model import ModalModel, PlacedComponent


class ModalData(Settings):
    """In SI units, about the basic frame's origin, with three translations before three rotations."""

    rigid_mass: Annotated[Numbers, Unit(shape=(6, 6))]
    """The rigid-body mass matrix."""
    frequencies: Annotated[Numbers, Unit("rad/s", shape=(None,), above=0)]
    """With the interface fixed."""
    participation: Annotated[Numbers, Unit(shape=(None, 6))]
    """Each mode's factors, for unit modal mass."""
    source: StrictStr = "numbers in the spec"
    """Their origin, for the report."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if len(self.participation) != len(self.frequencies):
            raise SpecError("give one row for each frequency.", "participation")
        mass = np.array(self.rigid_mass)
        if abs(mass - mass.T).max() > 1e-5 * abs(mass).max():
            raise SpecError("a mass matrix is symmetric. Check it.", "rigid_mass")
        self.build().require_physical()
        return self

    def build(self) -> ModalModel:
        mass = np.array(self.rigid_mass)
        return ModalModel(
            (mass + mass.T) / 2, np.array(self.frequencies), np.array(self.participation)
        )


class Component(ModelFiles):
    """A finite-element model, fixed to the hub at all its interface grids."""

    _READ_ONCE = tuple(ModelFiles.model_fields)

    name: Name | None = None
    """For messages and the report."""
    damping: Annotated[Numbers, Unit("", ONE_OR_LIST, least=0, below=1)] = 0.0
    """The kept modes' damping ratios."""
    origin: Annotated[Numbers, Unit("m", shape=(3,))] | None = None
    """Of the model's basic frame, from the hub's centre, in body axes."""
    attitude: Attitude | None = None
    """The turn from the body's axes to that frame's."""
    modes: Count | None = None
    """How many of the lowest are kept. By default, all."""
    modal_data: ModalData | None = None
    """In place of the files, as a saved controller holds it."""

    @model_validator(mode="before")
    @classmethod
    def _from_files(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping) or not set(table) <= set(cls.model_fields):
            return table  # an unknown key is reported first, since it may be one of the files'
        named = {key: table[key] for key in ModelFiles.model_fields if table.get(key) is not None}
        if table.get("modal_data") is not None:
            if named:
                raise SpecError(
                    "modal_data is in SI, and needs no file. Remove this.", *list(named)[:1]
                )
            return table
        model, source = ModelFiles.read(named).load(info.context or Files())
        data = {"rigid_mass": model.rigid_mass, "participation": model.participation}
        others = {key: value for key, value in table.items() if key not in named}
        frequencies = f"{model.frequencies.tolist()} rad/s"
        return others | {"modal_data": data | {"frequencies": frequencies, "source": source}}

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.build(1)
        return self

    def build(self, number: int) -> PlacedComponent:
        assert self.modal_data is not None
        model = self.modal_data.build()
        count = self.modes or len(model.frequencies)
        if count > min(len(model.frequencies), limits.MODES):
            raise SpecError(
                f"the model has {len(model.frequencies)} modes, and a vehicle at most "
                f"{limits.MODES}. Set modes to no more than either.",
                "modes",
            )
        turn = Rotation.from_quat((self.attitude or Attitude()).as_quaternion()).as_matrix()
        return PlacedComponent(
            self.name or f"component {number}",
            self.modal_data.source,
            model.lowest(count).placed(np.array(self.origin or np.zeros(3)), turn),
            one_each(self.damping, count, "modes", "damping"),
        )
