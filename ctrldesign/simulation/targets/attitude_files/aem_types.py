"""The numbers of each ATTITUDE_TYPE of CCSDS 504.0, as the turn from one frame to the other."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets.attitude_files import kinematics
from ctrldesign.simulation.targets.attitude_files.aem_syntax import Block
from ctrldesign.simulation.targets.attitude_files.kinematics import Attitudes, Reading
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.simulation.targets.interpolation import rates_of
from ctrldesign.simulation.targets.row_checks import require_rows

# How many numbers a line has, and one element that XML must have.
_TYPES = {
    "QUATERNION": (4, "QC"),
    "QUATERNION/DERIVATIVE": (8, "QC_DOT"),
    "QUATERNION/RATE": (7, "QC"),
    "QUATERNION/ANGVEL": (7, "ANGVEL_X"),
    "EULER_ANGLE": (3, "ANGLE_1"),
    "EULER_ANGLE/RATE": (6, "ANGLE_1"),
    "EULER_ANGLE/DERIVATIVE": (6, "ANGLE_1_DOT"),
    "EULER_ANGLE/ANGVEL": (6, "ANGVEL_X"),
    "SPIN": (4, "SPIN_ANGLE"),
    "SPIN/NUTATION": (7, "NUTATION_PER"),
    "SPIN/NUTATION_MOM": (7, "NUTATION_VEL"),
}


class Direction(NamedTuple):
    """The letters, A or B, of the frame that the data turn from, of the other, and of the body's."""

    origin: str
    turned: str
    body: str


class AttitudeData:
    def __init__(
        self, block: Block, direction: Direction, is_first_version: bool, source: Source
    ) -> None:
        self._block, self._keys, self._source = block, block.keys, source
        self._direction, self._is_first_version = direction, is_first_version

    def of_the_body(self, times: Array) -> Attitudes:
        with self._source.among(self._block.lines):
            found = self._as_written(times)
        return found if self._direction.turned == self._direction.body else found.inverted()

    def _as_written(self, times: Array) -> Attitudes:
        kind, values = self._values()
        family, _, extra = kind.partition("/")
        angles = None
        if family == "SPIN":
            require_rows(times, kinematics.from_euler("ZXZ", values[:, :3]))
            return kinematics.from_spin(times, values, with_momentum=extra == "NUTATION_MOM")
        if family == "QUATERNION":
            order = self._order()
            quaternions, rest = values[:, order], values[:, 4:]
        else:
            angles, rest = values[:, :3], values[:, 3:]
            quaternions = kinematics.from_euler(self._sequence(), angles)
        require_rows(times, quaternions)
        readings = list[Reading]()
        if kind == "QUATERNION/DERIVATIVE":
            rates = rates_of(quaternions, rest[:, order])
            readings = [Reading("the quaternion's derivative", rates)]
        elif extra == "ANGVEL":
            readings = list(self._velocities(quaternions, rest))
        elif extra == "DERIVATIVE":
            readings = [self._derivatives(quaternions, angles, rest)]
        elif extra == "RATE":
            readings = self._rates_of_version_1(quaternions, angles, rest)
        unwrapped = None if angles is None else kinematics.unwrapped_turn(angles)
        return Attitudes(quaternions, readings, unwrapped)

    def _values(self) -> tuple[str, Array]:
        kind, block = re.sub(r" ?/ ?", "/", self._keys.take("ATTITUDE_TYPE")), self._block
        kind = kind.replace(" ", "_")
        if kind not in _TYPES:
            cause = f'the ATTITUDE_TYPE is "{kind[:40]}". Use one of: {", ".join(_TYPES)}.'
            raise self._keys.error("ATTITUDE_TYPE", cause)
        count, element = _TYPES[kind]
        if block.elements and element not in block.elements:
            cause = f"the ATTITUDE_TYPE is {kind}, and this attitudeState has no {element}."
            raise self._source.error(block.lines[0], f"{cause} Make them agree.")
        return kind, self._source.numbers(block.lines, block.values, count, kind)

    def _order(self) -> list[int]:
        place = self._keys.take("QUATERNION_TYPE")
        if self._block.elements or place == "LAST" or not (place or self._is_first_version):
            return [0, 1, 2, 3]
        if place == "FIRST":
            return [1, 2, 3, 0]
        cause = "the scalar part's place is not known. Give QUATERNION_TYPE = FIRST or LAST."
        raise self._keys.error("QUATERNION_TYPE", cause)

    def _sequence(self) -> str:
        named = self._block.angle_axes
        if not (text := self._keys.take("EULER_ROT_SEQ") or named):
            cause = (
                "the order of the Euler angles is not known. Give it, as in EULER_ROT_SEQ = 321."
            )
            raise self._keys.error("ATTITUDE_TYPE", cause)
        with self._source.at(self._keys.line_of("EULER_ROT_SEQ")):
            sequence = kinematics.sequence_in(text)
        if named and named != sequence:
            cause = (
                f"the sequence is {sequence}, and the angles are about {named}. Make them agree."
            )
            raise self._keys.error("EULER_ROT_SEQ", cause)
        return sequence

    def _derivatives(self, quaternions: Array, angles: Array | None, values: Array) -> Reading:
        sequence = self._sequence()
        if angles is None:
            angles = kinematics.euler_angles(sequence, quaternions)
        rates = kinematics.from_euler_rates(sequence, angles, values)
        return Reading("the derivatives of the Euler angles", rates)

    def _rates_of_version_1(
        self, quaternions: Array, angles: Array | None, values: Array
    ) -> list[Reading]:
        """It calls them Euler rates and gives them a frame, so writers mean different things."""
        axes = self._block.rate_axes
        in_order = values[:, np.argsort(list(axes))] if sorted(axes) == list("XYZ") else values
        readings = list(self._velocities(quaternions, in_order))
        if not (self._keys.peek("EULER_ROT_SEQ") or self._block.angle_axes):
            return readings
        sequence = self._sequence()
        if not axes and len(set(sequence)) == 3:
            in_sequence = self._velocities(quaternions, values[:, np.argsort(list(sequence))])
            readings += [
                each._replace(meaning=f"{each.meaning}, in the order {sequence}")
                for each in in_sequence
            ]
        derivatives = self._derivatives(quaternions, angles, values)
        return [*readings, derivatives] if angles is None else [derivatives, *readings]

    def _velocities(self, quaternions: Array, values: Array) -> Iterator[Reading]:
        origin, turned, body = self._direction
        turns, given = Rotation.from_quat(quaternions), np.radians(values)
        for frame in self._frames_of_the_rates():
            rates = given if frame == turned else turns.apply(given, inverse=True)
            axes = f"in the axes of {frame}"
            yield Reading(f"the angular velocity of {turned} relative to {origin}, {axes}", rates)
            if origin == body:  # many writers give the body's rate whichever way they turn
                yield Reading(
                    f"the angular velocity of {origin} relative to {turned}, {axes}", -rates
                )

    def _frames_of_the_rates(self) -> str:
        key = "RATE_FRAME" if self._keys.peek("RATE_FRAME") else "ANGVEL_FRAME"
        if not (name := self._keys.take(key)):
            return "AB" if self._direction.body == "A" else "BA"
        for letter in "AB":
            if name in (f"REF_FRAME_{letter}", self._keys.peek(f"REF_FRAME_{letter}")):
                return letter
        cause = f'the rates are in "{name[:40]}", which is neither REF_FRAME_A nor REF_FRAME_B.'
        raise self._keys.error(key, f"{cause} Give them in one of those.")
