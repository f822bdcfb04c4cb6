"""A sweep's rows as sweep.json and sweep.csv."""

from __future__ import annotations

import csv
import io
import json
from dataclasses import asdict
from typing import Any

from ctrldesign.export.names import cell
from ctrldesign.export.records import as_json, plain, versions
from ctrldesign.trades.sweep.rows import Row
from ctrldesign.trades.sweep.trade import Trade

FORMAT = 1
NAMES = ["sweep.json", "sweep.csv"]


def files(trade: Trade) -> dict[str, bytes]:
    return dict(zip(NAMES, [_json(trade), _csv(trade)], strict=True))


def _json(trade: Trade) -> bytes:
    keys = [
        {"key": key, "unit": values[0].unit, "values": [each.si for each in values]}
        for key, values in trade.values.items()
    ]
    document = {
        "format": FORMAT,
        "title": trade.study.title,
        "passed": trade.passed,
        "keys": keys,
        "rows": [_row(trade, row) for row in trade.rows],
        "spec_sha256": trade.digest,
        "versions": versions(),
    }
    return as_json(document)


def _row(trade: Trade, row: Row) -> dict[str, Any]:
    values = {key: each.si for key, each in trade.values_at(row).items()}
    return {"point": row.point, "values": values} | asdict(row)


def _csv(trade: Trade) -> bytes:
    requirements = [f"R{number}" for number in range(1, len(trade.study.requirements) + 1)]
    lines: list[list[Any]] = [[*trade.values, "controller", "passed", *requirements]]
    for row in trade.rows:
        values = [each.si for each in trade.values_at(row).values()]
        worst = [each.worst if each else None for each in row.requirements]
        lines.append([*values, row.controller, row.passed, *plain(worst)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, line) for line in lines)
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    """A number keeps every digit, and a flag, a list or a table is written as in JSON."""
    if value is None:
        return ""
    return cell(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
