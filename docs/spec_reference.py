"""Writes the part of docs/spec.md below its marker: python -m docs.spec_reference"""

from __future__ import annotations

import ast
import inspect
import json
import math
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from ctrldesign.spec import limits
from ctrldesign.spec.schema import Schema, json_schema
from ctrldesign.verification.requirements.study import Study

PAGE = Path(__file__).parents[1] / "docs" / "spec.md"
MARKER = "<!-- The rest is generated from the settings: python -m docs.spec_reference -->"
_WORDS = {"string": "text", "boolean": "true or false", "integer": "whole number"}
_WORDS |= {"object": "table", "array": "list", "number": "number"}
_BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}


def page() -> str:
    lead = PAGE.read_text("utf-8").partition(MARKER)[0]
    return "\n".join([lead + MARKER, *_limits(), *_keys(json_schema(Study))]) + "\n"


def _limits() -> Iterator[str]:
    yield "\n## Limits\n\nPast one, the input is refused before anything is solved.\n"
    yield "| What | At most |\n|---|---|"
    for setting, about in pairwise(ast.parse(inspect.getsource(limits)).body):
        if isinstance(setting, ast.Assign):
            value = getattr(limits, ast.unparse(setting.targets[0]))
            yield f"| {ast.literal_eval(about.value).rstrip('.')} | {value:,} |"


def _keys(schema: Schema) -> Iterator[str]:
    """Each table where it is first used, depth first."""
    yield "\n## Keys"
    waiting, seen = [schema], set[str]()
    while waiting:
        table = waiting.pop()
        if table["title"] in seen:
            continue
        seen.add(table["title"])
        yield from _table(table)
        used = re.findall(r'"#/\$defs/([^"]+)"', json.dumps(table["properties"]))
        waiting += [schema["$defs"][name] | {"title": name} for name in reversed(used)]


def _table(table: Schema) -> Iterator[str]:
    yield f"\n### {table['title']}\n\n{table.get('description', '')}\n"
    yield "| Key | Takes | Default | Meaning |\n|---|---|---|---|"
    required = table.get("required", table.get("x-required", []))
    for key, field in table["properties"].items():
        default = "required" if key in required or "const" in field else _default(field)
        meaning = " ".join(field.get("description", "").split())
        cells = [f"`{key}`", _takes(field), default, meaning]
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _takes(field: Schema) -> str:
    if "$ref" in field:
        name = field["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in field:
        options = [inner for each in field["anyOf"] for inner in each.get("anyOf", [each])]
        return " or ".join(dict.fromkeys(map(_takes, options)))
    if "const" in field or "enum" in field:
        return ", ".join(
            f"`{json.dumps(each)}`" for each in field.get("enum", [field.get("const")])
        )
    bounds = ", ".join(f"{sign} {field[key]:g}" for key, sign in _BOUNDS.items() if key in field)
    if "x-unit" in field:
        return " ".join(filter(None, [field["x-shape"], bounds, _unit(field["x-unit"])]))
    for key, words in [("items", "list"), ("additionalProperties", "table by name")]:
        if isinstance(field.get(key), dict) and field[key]:
            inner = _takes(field[key])
            return f"{words} of ({inner})" if " or " in inner else f"{words} of {inner}"
    kinds = field.get("type", "array")
    named = [kinds] if isinstance(kinds, str) else kinds
    return f"{' or '.join(_WORDS[each] for each in named)} {bounds}".strip()


def _unit(si: str) -> str:
    return f"[{si}]" if si else ""


def _default(field: Schema) -> str:
    value: Any = field.get("default")
    if isinstance(value, dict):
        value = value.get("kind")
    if value is None or value == []:
        return ""
    if isinstance(value, float) and field.get("x-unit") in ("rad", "rad/s"):
        value = f"{math.degrees(value):.6g} {field['x-unit'].replace('rad', 'deg')}"
    return f"`{value:.6g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
