"""The reference frames that attitude files name, and how each stands to the plant's."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from scipy.spatial.transform import Rotation

from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.table_segment import Frame

GCRS = re.compile(r"EME_?2000|J2000|[IG]CRF\d?|GCRS")  # their axes agree within 0.03 arcsec
_INERTIAL = re.compile(
    rf"{GCRS.pattern}|TEME\w*|[TM]O[DE]\w*|MCI|ECI|CIRS|ECLIP(J2000|B1950)|[BM]1950|\w*INERTIAL"
    r"|(TRUE|MEAN)(ECLIPTIC)?OF(DATE|EPOCH)|ALIGNMENTATEPOCH|J2000_ECLIPTIC"
)
_Axis = tuple[int, int, int]
_Axes = tuple[_Axis, _Axis, _Axis]
# In the plant's orbit frame. The orbit is circular, so the velocity is along the track.
_AHEAD, _UP, _DOWN, _NORMAL, _AGAINST_THE_NORMAL = (
    (1, 0, 0),
    (0, 0, -1),
    (0, 0, 1),
    (0, -1, 0),
    (0, 1, 0),
)
_PLANTS_OWN, _RADIAL = (_AHEAD, _AGAINST_THE_NORMAL, _DOWN), (_UP, _AHEAD, _NORMAL)
_IN_BOTH: dict[str, _Axes] = {
    "VVLH": _PLANTS_OWN,
    "VNC": (_AHEAD, _NORMAL, _UP),
    "TNW": (_AHEAD, _DOWN, _NORMAL),
    **dict.fromkeys(["RSW", "RTN", "QSW", "RIC", "NTW"], _RADIAL),
}
# The two mean different axes by LVLH.
OF_CCSDS = _IN_BOTH | {"LVLH": _PLANTS_OWN}
OF_STK = _IN_BOTH | {"LVLH": _RADIAL}


class Reference(NamedTuple):
    """`axes` turns the file's frame into the plant's, where the two differ."""

    kind: Frame | None = None
    name: str | None = None
    axes: Rotation | None = None

    @property
    def inertial_axes(self) -> str | None:
        if self.kind != "inertial":
            return None
        return "GCRS" if GCRS.fullmatch(self.name or "GCRS") else self.name


def reference(name: str, orbit_frames: Mapping[str, _Axes]) -> Reference:
    if axes := orbit_frames.get(name.removesuffix("_ROTATING")):
        turn = None if axes == _PLANTS_OWN else Rotation.from_matrix(axes).inv()
        return Reference("orbit", name, turn)
    frozen_orbit_frame = name.removesuffix("_INERTIAL") in orbit_frames
    if _INERTIAL.fullmatch(name) and not frozen_orbit_frame:
        return Reference("inertial", name)
    raise SpecError(
        f'"{name[:40]}" is no plant\'s frame. Write the file in an inertial frame, such as J2000, or '
        f"in an orbit frame: {', '.join(sorted(orbit_frames))}."
    )
