"""Frequencies, participation factors and rigid-body mass, from the .f06 of a normal-modes run."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import Complaint, SpecError
from ctrldesign.structures.imported.nastran_text import real
from ctrldesign.structures.modal_model import ModalModel

_COLUMNS = ["T1", "T2", "T3", "R1", "R2", "R3"]
_FACTORS = "MODALPARTICIPATIONFACTORS"
_EIGENVALUES = "REALEIGENVALUES"
_A_SET = "A-SETRIGIDBODYMASSMATRIX"
_TITLE = re.compile(
    rf"{_FACTORS}|{_EIGENVALUES}|MODALEFFECTIVE|EIGENVALUE=|POINTID|SUBCASE/|\*+ENDOFJOB"
)
_ROW = re.compile(r"(?:0\s)?\s*(\d{1,9})\s+([-+]?\d*\.\d+[ED]?[-+]\d+(?:\s.*)?|0\.0\s.*)")
_REQUEST = "Run SOL 103 with the interface fixed, and with MEFFMASS(ALL) = YES."
_FREE = 1e-3  # Hz: a mode below this is a rigid motion, left by rounding
_PRINTED = 1e-4
_MATRIX_LINES = 40  # from a title to the last row, with a page break between
# Weights are at least 9.8 times their masses, by any PARAM,WTMASS that converts a unit.
_WEIGHT = 9.0
_G = 386.09  # in/s^2


def is_f06(name: str, content: bytes) -> bool:
    return name.lower().endswith((".f06", ".out")) or _FACTORS.encode() in content.replace(
        b" ", b""
    )


class Printout:
    def __init__(self, path: str, text: str) -> None:
        self._path, self._lines = path, text.upper().replace("\f", " ").split("\n")
        # Titles are printed with and without spaces, and after a digit that feeds the paper.
        self._squeezed = ["".join(re.sub(r"^[01](?=\s)", "", line).split()) for line in self._lines]

    def model(self, position: Callable[[int], Array]) -> tuple[ModalModel, str]:
        """About the basic frame's origin, and where its mass is from. `position` finds a grid."""
        frequencies, factors, last = self._participation()
        self._require_unit_masses(frequencies)
        reference = self._reference_grid()
        point = position(reference) if reference else np.zeros(3)
        moving = self._matrix(_A_SET)
        model = ModalModel(np.zeros((6, 6)), 2 * np.pi * frequencies, factors)
        whole = self._whole_mass(model, reference, point)
        # The most of three directions, since a plate without membrane stiffness moves in only one.
        known = np.diag(model.effective_mass if moving is None else moving)[:3].max()
        if whole is not None and known * (1 - _PRINTED) <= whole[0, 0] < _WEIGHT * known:
            mass, source = whole, "the mass of its weight generator"
        elif moving is not None:
            mass, source = moving, "its A-set mass, which leaves out the mass at the fixed grids"
            if not replace(model, rigid_mass=moving).is_a_rigid_body:
                raise self._error(
                    "the A-set mass differs between directions, since more than the interface is "
                    "constrained. Run again with PARAM,GRDPNT,0, and echo any PARAM,WTMASS."
                )
        elif whole is not None and whole[0, 0] < known:
            mass, source = whole, ""  # which the check below refuses
        else:
            raise self._error(f"there is no rigid-body mass matrix that fits the modes. {_REQUEST}")
        model = replace(model, rigid_mass=mass)
        model.require_physical()
        self._require_every_mode(model, last)
        return model.placed(point), source

    def is_in_pounds_of_weight(self) -> bool:
        """Whether PARAM,WTMASS divided the masses by g in in/s^2, even if the run does not echo it."""
        moving, starts = self._matrix(_A_SET), self._weight_generator()
        if moving is None or not starts:
            return False
        weight, mass = self._matrix_after(starts[0])[0, 0], np.diag(moving)[:3].max()
        return bool(0.99 * _G * mass < weight < 1.5 * _G * mass)

    def _error(self, cause: str, index: int | None = None) -> SpecError:
        place = self._path if index is None else f"{self._path}:{index + 1}"
        return SpecError([Complaint(cause, place=place)])

    def _starting(self, title: str) -> list[int]:
        return [index for index, line in enumerate(self._squeezed) if line.startswith(title)]

    def _section(self, title: str) -> Iterator[int]:
        """The lines under this title, over however many pages."""
        inside = False
        for index, line in enumerate(self._squeezed):
            if found := _TITLE.match(line):
                inside = found[0] == title
            elif inside:
                yield index

    def _numbers(self, text: str, count: int, index: int) -> list[float]:
        numbers = [real(each) for each in text.split()]
        kept = [each for each in numbers if each is not None and abs(each) < 1e60]
        if not len(kept) == len(numbers) == count:
            raise self._error(
                f"expected {count} numbers here. Use the file as Nastran wrote it.", index
            )
        return kept

    def _participation(self) -> tuple[Array, Array, int]:
        """The frequencies in Hz, the factors, and the last mode's number."""
        modes, columns = dict[int, dict[str, float]](), list[str]()
        for index in self._section(_FACTORS):
            line = self._lines[index]
            if re.match(r"MODE(NO\.?)?(FREQUENCY|CYCLES)", self._squeezed[index]):
                columns = re.findall(r"\b[TR][123]\b", line)
            elif columns and (row := _ROW.fullmatch(line.rstrip())):
                frequency, *values = self._numbers(row[2], 1 + len(columns), index)
                mode = modes.setdefault(int(row[1]), {"frequency": frequency})
                if columns[0] in mode or mode["frequency"] != frequency:
                    cause = f"mode {row[1]} is listed again. Run one subcase, of one component."
                    raise self._error(cause, index)
                if frequency < _FREE:
                    raise self._error(f"this mode is a free rigid motion. {_REQUEST}", index)
                mode.update(zip(columns, values, strict=True))
        if not modes or any(len(mode) != 7 for mode in modes.values()):
            cause = "there is no table of modal participation factors in T1 to R3."
            raise self._error(f"{cause} {_REQUEST}")
        table = np.array(
            [[mode[key] for key in ["frequency", *_COLUMNS]] for mode in modes.values()]
        )
        return table[:, 0], table[:, 1:], max(modes)

    def _eigenvalues(self) -> Iterator[tuple[int, int, float, float]]:
        """The line, number, frequency in Hz and generalised mass of each mode."""
        for index in self._section(_EIGENVALUES):
            words = self._lines[index].split()
            if len(words) == 7 and words[0].isdecimal() and words[1].isdecimal():
                cycles, mass = real(words[4]), real(words[5])
                if cycles and mass:  # a mode whose shape was not computed has no mass
                    yield index, int(words[0]), cycles, mass

    def _require_unit_masses(self, frequencies: Array) -> None:
        for index, _, cycles, mass in self._eigenvalues():
            if abs(mass - 1) > _PRINTED and np.isclose(frequencies, cycles, _PRINTED, 0).any():
                cause = (
                    "the modes are not scaled to unit mass. Run again with NORM = MASS on EIGRL."
                )
                raise self._error(cause, index)

    def _require_every_mode(self, model: ModalModel, last: int) -> None:
        if (printed := self._matrix("EFFECTIVEMASSMATRIX")) is not None:
            sizes = np.sqrt(abs(np.diag(model.rigid_mass)) + abs(np.diag(printed)))
            slack = _PRINTED * np.outer(sizes, sizes) + 1e-12 * sizes.max() ** 2
            complete = (abs(printed - model.effective_mass) <= slack).all()
        else:
            complete = (
                len(model.frequencies)
                == last
                >= max((each[1] for each in self._eigenvalues()), default=0)
            )
        if not complete:
            raise self._error(
                "the participation factors do not add up to the run's own totals, so the table is "
                "cut short or changed. Use the whole file, from a run without THRESH."
            )

    def _reference_grid(self) -> int:
        """The grid about which the rotations are taken, or 0 for the basic frame's origin."""
        for start in self._starting("TOTALEFFECTIVEMASSFRACTION"):
            for index, line in enumerate(self._squeezed[start : start + 4], start):
                if "REFERENCEPOINTATORIGINOFBASIC" in line:
                    return 0
                if grid := re.search(r"REFERENCEPOINT[A-Z=]*?(\d{1,9})INBASIC", line):
                    return int(grid[1])
                if "REFERENCE" in line:
                    cause = "cannot tell this reference point. Run again without GRID in MEFFMASS."
                    raise self._error(cause, index)
        requests = [line.partition("$")[0] for line in self._squeezed]
        for line in (each for each in requests if re.match(r"\d*MEFFMASS", each)):
            if line.count("(") == line.count(")"):
                return int(grid[1]) if (grid := re.search(r"GRID=(\d{1,9})", line)) else 0
        raise self._error(f"nothing says about which point the factors are taken. {_REQUEST}")

    def _matrix(self, title: str) -> Array | None:
        starts = self._starting(title)
        return self._matrix_after(starts[0]) if starts else None

    def _matrix_after(self, start: int) -> Array:
        """Six rows between asterisks."""
        rows = []
        for index, line in enumerate(self._lines[start + 1 : start + _MATRIX_LINES], start + 1):
            if "MASSMATRIX" in self._squeezed[index]:
                break
            if (row := re.fullmatch(r"\s*\*([^*]+)\*\s*", line)) and "." in row[1]:
                rows.append(self._numbers(row[1], 6, index))
            if len(rows) == 6:
                return np.array(rows)
        raise self._error("this matrix has fewer than six rows. Use the whole file.", start)

    def _weight_generator(self) -> list[int]:
        titles = ["OUTPUTFROMGRIDPOINTWEIGHT", "OUTPUTFROMWEIGHTCHECK"]
        return [index for title in titles for index in self._starting(title)]

    def _whole_mass(self, model: ModalModel, reference: int, point: Array) -> Array | None:
        """The weight generator's matrix, about the factors' reference point."""
        starts = self._weight_generator()
        heading = "".join(self._squeezed[starts[0] : starts[0] + 4]) if starts else ""
        about = re.search(r"REFERENCEPOINT=(\d{1,9})", heading)
        if not about or int(about[1]) not in (0, reference):
            return None
        matrix = self._matrix_after(starts[0]) * self._mass_per_weight()
        return (
            matrix if int(about[1]) else replace(model, rigid_mass=matrix).placed(-point).rigid_mass
        )

    def _mass_per_weight(self) -> float:
        """PARAM,WTMASS, if the run echoes it. The weight generator prints before it is applied."""
        for line in self._lines:
            if "WTMASS" in line and (
                found := re.search(r"PARAM\*?[\s,]+WTMASS[\s,]+([^\s,]+)", line.partition("$")[0])
            ):
                return real(found[1]) or 1.0
        return 1.0
