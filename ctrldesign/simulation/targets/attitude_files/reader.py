"""An attitude file of any format that is read, known by its content and not by its name."""

from __future__ import annotations

import re
from itertools import pairwise

from ctrldesign.simulation.targets.attitude_files import (
    aem,
    aem_syntax,
    csv_table,
    other_formats,
    stk,
)
from ctrldesign.simulation.targets.attitude_files.rows import Content
from ctrldesign.simulation.targets.attitude_files.segments import segment_of
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.simulation.targets.attitude_table import AttitudeTable
from ctrldesign.simulation.targets.table_segment import SAME_TIME, TableSegment
from ctrldesign.spec import limits, sheets
from ctrldesign.spec.files import Files, decode

_START = 100_000  # characters in which a format makes itself known
_COMMENTS = re.compile(r"^[ \t]*(#(?![a-d][PV]\d{4} )|COMMENT\b).*|<!--(?s:.*?)-->", re.MULTILINE)


def read_attitudes(name: str, files: Files, use_rates: bool) -> AttitudeTable:
    file, _ = sheets.file_and_sheet(name)
    source = Source(str(files.path(file)), use_rates)
    content = _content(name, files.read(file, limits.ATTITUDE_FILE_BYTES), files, source)
    if len(content.segments) > limits.TABLE_SEGMENTS:
        cause = f"the file is over the limit of {limits.TABLE_SEGMENTS} segments. Split it."
        raise source.error(content.segments[limits.TABLE_SEGMENTS].lines[0], cause)
    segments = [segment_of(each, source) for each in content.segments]
    _check_the_joints(content, segments, source)
    warnings = sorted(source.warnings.items(), key=lambda each: each[1])
    return AttitudeTable(
        name=name,
        segments=segments,
        dated=content.dated,
        first_date=content.origin.later(segments[0].start) if content.origin else None,
        ignored=list(source.ignored),
        warnings=[f"{name}:{line}: {text}" for text, line in warnings],
    )


def _content(name: str, content: bytes, files: Files, source: Source) -> Content:
    if sheets.is_workbook(content):
        return csv_table.from_workbook(sheets.read_sheet(name, files), source)
    with source.at(1):
        other_formats.refuse_by_bytes(content)
        text = decode(content)
    start = _COMMENTS.sub("", text[:_START])
    if aem_syntax.is_aem(start):
        return aem.read(text, source)
    if stk.is_stk_attitude(start):
        return stk.read(text, source)
    with source.at(1):
        other_formats.refuse_by_text(start)
    return csv_table.from_text(text, source)


def _check_the_joints(content: Content, segments: list[TableSegment], source: Source) -> None:
    inertial = None
    for rows in content.segments:
        axes = rows.reference.inertial_axes
        if axes and axes != (inertial := inertial or axes):
            cause = "this segment has another inertial frame than an earlier one. Give all in one."
            raise source.error(rows.lines[0], cause)
    for rows, (before, after) in zip(content.segments[1:], pairwise(segments), strict=True):
        gap = after.start - before.stop
        if gap < -SAME_TIME:
            raise source.error(
                rows.lines[0],
                f"this segment starts {-gap:.6g} s before the one above stops. Put them in order, and "
                "give useable times that do not overlap.",
            )
        if gap > SAME_TIME:
            way = (
                "rests at its last attitude"
                if before.rests_before(after)
                else "keeps its last rate"
            )
            source.warn(
                rows.lines[0],
                f"there is no attitude for {gap:.6g} s before this segment. The target {way} until then.",
            )
