"""A sweep's report: which points pass, each requirement against the keys, and then every row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ctrldesign.report.blocks import (
    Block,
    Cell,
    Tone,
    banner,
    bullets,
    figure,
    heading,
    paragraph,
    table,
)
from ctrldesign.report.document import typeset
from ctrldesign.report.figures import canvas
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.lettering import strings_in
from ctrldesign.report.sweep import requirement_plots, verdict_map, wording
from ctrldesign.report.sweep.keys import ShownKey, shown_keys
from ctrldesign.trades.sweep.rows import Row
from ctrldesign.trades.sweep.trade import Trade

Keys = Mapping[str, ShownKey]
Palette = Mapping[str, str]
_ON_PAGE_ONE = 16  # rows
_MOST_VALUES = 12  # listed for a key whose labels are its values
_MOST_COLUMNS = 12  # of keys and requirements in one table
_LONGEST_HEADING = 14  # letters of a path on one line
_LONGEST_VALUE = 300


def pdf(trade: Trade) -> bytes:
    keys, palette = shown_keys(trade.values), canvas.colours(list(trade.study.controllers))
    typed = list(strings_in([trade.study.as_table(), [key.in_full for key in keys.values()]]))
    with canvas.style(typed):
        blocks = [
            *_first_page(trade, keys, palette),
            *_conclusions(trade),
            *_plots(trade, keys, palette),
            *_every_row(trade, keys, palette),
            *_remarks(trade, palette),
            *_background(trade),
        ]
    return typeset(trade.study.title, trade.digest, blocks, typed)


def _first_page(trade: Trade, keys: Keys, palette: Palette) -> list[Block]:
    passing = [row for row in trade.rows if row.passed]
    all_judged = all(row.verdict in ("passed", "failed") for row in trade.rows)
    clean = all_judged and any(not row.warnings for row in passing)
    tone: Tone = "good" if clean else "warn" if passing else "bad"
    drawn = drawing(verdict_map.verdict_map, trade, keys).svg
    blocks = [
        banner(wording.headline(trade), tone),
        heading("Which points pass"),
        figure(drawn, "The verdict at every point", verdict_map.KEY),
    ]
    if len(trade.rows) <= _ON_PAGE_ONE:
        blocks += _row_tables(trade, keys, palette, trade.rows, "Every point")
    elif passing:
        shown = passing[:_ON_PAGE_ONE]
        title = f"The first {len(shown)} of the {len(passing)} rows that pass"
        title = "The rows that pass" if shown == passing else title
        blocks += _row_tables(trade, keys, palette, shown, title)
    return [*blocks, *_requirements(trade), _swept(keys)]


def _requirements(trade: Trade) -> list[Block]:
    rows = []
    for index, requirement in enumerate(trade.study.requirements):
        judged = wording.judged_under(trade, index)
        covers = ", ".join(dict.fromkeys(row.controller for row, _ in judged))
        if any(key.startswith(f"requirements[{index + 1}].scenarios") for key in trade.values):
            covers += " in the swept scenarios"
        elif requirement.scenarios:
            covers += f" in {', '.join(requirement.scenarios)}"
        holds = f"{sum(each.passed for _, each in judged)} of {len(judged)}"
        stated = wording.requirement_in_words(trade, index)
        rows.append([f"R{index + 1}", stated, covers, holds, requirement.reason or ""])
    header = ["", "Requirement", "Covers", "Rows that meet it", "Reason"]
    width = len(header) if any(row[-1] for row in rows) else len(header) - 1
    return [table(header[:width], [row[:width] for row in rows], "Requirements")] if rows else []


def _swept(keys: Keys) -> Block:
    rows = []
    for name, key in keys.items():
        listed = [each[:_LONGEST_VALUE] for each in key.in_full]
        if key.numbers and len(listed) > _MOST_VALUES:
            listed = [*listed[:3], f"{len(listed) - 4} more", listed[-1]]
        rows.append([name, ("; " if not key.numbers else ", ").join(listed), key.unit])
    caption = "Every combination is a point. All other settings are the spec's."
    return table(["Key", "Values", "Unit"], rows, "What is swept", caption)


def _tone(row: Row) -> Tone:
    if row.verdict == "passed":
        return "warn" if row.warnings else "good"
    return "warn" if row.verdict == "not judged" else "bad"


def _row_tables(
    trade: Trade, keys: Keys, palette: Palette, rows: Sequence[Row], title: str
) -> list[Block]:
    """Requirements that do not fit across the page go on in another table."""
    header = list(map(_folded, wording.row_header(trade, keys)))
    first = len(keys) + 2  # the column of R1
    body: list[Sequence[str | Cell]] = []
    for row in rows:
        cells = list(map(Cell, wording.row_cells(trade, keys, row)))
        cells[first - 1] = Cell(row.controller, colour=palette[row.controller])
        for column, judged in enumerate(row.requirements, start=first):
            if judged and not judged.passed and cells[column].text:
                cells[column] = Cell(cells[column].text, "bad")
        warned = ", with a warning" if row.warnings else ""
        cells[-1] = Cell(cells[-1].text + warned, _tone(row))
        body.append(cells)
    requirements = range(first, len(header) - 1)
    each = max(_MOST_COLUMNS - len(keys), 4)
    caption = "Each requirement's value is that of the worst case that it covers."
    if any(None in row.requirements for row in rows):
        caption += " An empty cell is one that it does not cover, or that has no design."
    tables = []
    for start in range(0, len(requirements) or 1, each):
        columns = [*range(first), *requirements[start : start + each], -1]
        picked = [[line[column] for column in columns] for line in [header, *body]]
        tables.append(
            table(picked[0], picked[1:], f"{title}, continued" if start else title, caption)
        )
    return tables


def _folded(text: str) -> str:
    """A path has no space at which a line could break."""
    return text.replace(".", ".\n") if len(text) > _LONGEST_HEADING else text


def _conclusions(trade: Trade) -> list[Block]:
    source = trade.study.source
    if not (source and source.conclusions):
        return []
    caution = "These are the words of the spec's author. They are not recomputed when it changes."
    return [heading("Conclusions"), bullets(source.conclusions), paragraph(caution, small=True)]


def _plots(trade: Trade, keys: Keys, palette: Palette) -> list[Block]:
    caption = requirement_plots.KEY
    if requirement_plots.is_crowded(trade):
        caption += requirement_plots.CROWDED_KEY
    blocks = []
    for index in range(len(trade.study.requirements)):
        by_metric = defaultdict(list)  # more than one only if the metric itself is swept
        for row, judged in wording.judged_under(trade, index):
            by_metric[judged.metric, judged.unit].append((row, judged))
        title = f"R{index + 1}: {wording.requirement_in_words(trade, index)}"
        for rows in by_metric.values():
            drawn = drawing(requirement_plots.requirement_plot, trade, keys, rows, palette)
            blocks.append(figure(drawn.svg, title, caption))
    return [heading("Each requirement against the swept keys"), *blocks] if blocks else []


def _every_row(trade: Trade, keys: Keys, palette: Palette) -> list[Block]:
    if len(trade.rows) <= _ON_PAGE_ONE:
        return []
    return [heading("Every point"), *_row_tables(trade, keys, palette, trade.rows, "Every point")]


def _remarks(trade: Trade, palette: Palette) -> list[Block]:
    rows = [
        [
            wording.numbered(each.points),
            Cell(each.controller, colour=palette[each.controller]),
            Cell(each.kind, "warn" if each.kind == "Warning" else "bad"),
            each.text,
        ]
        for each in wording.remarks(trade)
    ]
    if not rows:
        return [heading("Warnings"), paragraph("No point has a warning.")]
    header, title = ["Points", "Controller", "Kind", "Text"], "Warnings, and why a value is missing"
    caption = "Warnings are given whether or not a requirement names them."
    return [heading("Warnings"), table(header, rows, title, caption)]


def _background(trade: Trade) -> list[Block]:
    blocks = [heading("Controllers and assumptions")]
    for name in trade.study.controllers:
        flown = [row.stages for row in trade.rows if row.controller == name and row.stages]
        stages = [
            stage if all(stage in own for own in flown) else f"{stage} (at some points)"
            for stage in dict.fromkeys(stage for own in flown for stage in own)
        ]
        if stages:
            blocks.append(paragraph(f"Added to {name}: {', '.join(stages)}."))
    blocks.append(
        paragraph(
            "Each controller is designed anew at every point. For a point's designs and histories, "
            "type its values into the spec and use ctrldesign run."
        )
    )
    if source := trade.study.source:
        blocks += [paragraph(source.citation)] if source.citation else []
        for title, items in [
            ("What the source finds", source.claims),
            ("Assumed here", source.assumed),
            ("Remarks", source.remarks),
        ]:
            blocks += [heading(title, 2), bullets(items)] if items else []
    return blocks
