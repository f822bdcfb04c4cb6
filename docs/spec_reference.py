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
from ctrldesign.spec.settings import Settings
from ctrldesign.verification.requirements.study import Study

PAGE = Path(__file__).parents[1] / "docs" / "spec.md"
MARKER = "<!-- The rest is generated from the settings: python -m docs.spec_reference -->"
# The base classes whose keys are stated once, and their headings.
_GROUPS = {
    "PlantSettings": "Every plant",
    "GeneralSettings": "General plants",
    "Section": "Beam sections",
    "Method": "Every method",
    "LinearMethod": "Linear methods",
    "AsWritten": "Typed controllers",
    "Estimator": "Every estimator",
}
_WORDS = {"string": "text", "boolean": "flag", "integer": "integer"}
_WORDS |= {"object": "table", "array": "list", "number": "number"}
_SHAPES = {
    "one number, or a list of numbers": "per-item",
    "one number": "number",
    "a list of numbers": "list",
    r"a list of (\d+) numbers": r"\1-vector",
    r"(\d+) rows of (\d+) numbers": r"\1-by-\2",
    r"rows of (\d+) numbers": r"n-by-\1",
    "rows of numbers": "matrix",
    ", or": " or",
}
_BOUNDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}


def page() -> str:
    lead = PAGE.read_text("utf-8").partition(MARKER)[0]
    return "\n".join([lead + MARKER, *_Reference(json_schema(Study)).lines(), *_limits()]) + "\n"


def _limits() -> Iterator[str]:
    yield "\n## Limits\n"
    yield "These bounds hold, as well as those beside the keys. What exceeds one is refused.\n"
    for setting, about in pairwise(ast.parse(inspect.getsource(limits)).body):
        if isinstance(setting, ast.Assign):
            value = getattr(limits, ast.unparse(setting.targets[0]))
            shown = f"{value:g}" if isinstance(value, float) else f"{value:,}"
            yield f"- {ast.literal_eval(about.value).rstrip('.')}: {shown}"


class _Reference:
    """Each table where it is first used, depth first, after the groups whose keys it shares."""

    def __init__(self, schema: Schema) -> None:
        self._tables = schema["$defs"] | {schema["title"]: schema}
        self._classes = settings_classes()
        self._top = schema["title"]
        self._fields: dict[str, Schema] = {}  # of each section so far, with those that it shares

    def lines(self) -> Iterator[str]:
        yield from self._section(self._top)

    def _section(self, name: str) -> Iterator[str]:
        if name in self._fields:
            return
        cls = self._classes[name]
        table = self._tables.get(name) or json_schema(cls)
        bases = self._bases(cls)
        for base in bases:
            yield from self._section(base)
        shared = {key: field for base in bases for key, field in self._fields[base].items()}
        fields = self._fields[name] = table["properties"]
        tags = {key: field["const"] for key, field in fields.items() if _is_a_tag(field)}
        own = {
            key: field
            for key, field in fields.items()
            if key not in tags and "description" in field and field != shared.get(key)
        }
        yield f"\n### {_GROUPS.get(name, name)}\n"
        opening = [f"**`{key}={json.dumps(tag)}`**:" for key, tag in tags.items()]
        if name not in _GROUPS:
            opening.append(_in_one_line(table["description"]))
        if bases:
            opening.append(f"It extends {' and '.join(map(_link, bases))}.")
        if opening:
            yield " ".join(opening) + ("\n" if own else "")
        yield from _rows(own, shared, table.get("required", table.get("x-required", [])))
        for used in re.findall(r'"#/\$defs/([^"]+)"', json.dumps(own)):
            yield from self._section(used)

    def _bases(self, cls: type) -> list[str]:
        """The nearest base classes that have a section."""
        found = []
        for base in cls.__bases__:
            name = base.__name__
            if name != cls.__name__ and (name in _GROUPS or name in self._tables):
                found.append(name)
            else:
                found += self._bases(base)
        return found


def settings_classes() -> dict[str, type[Settings]]:
    """By name. Of two with one name, the later has the keys of the parts too."""
    return {cls.__name__: cls for cls in _descendants(Settings)}


def _descendants(cls: type[Settings]) -> Iterator[type[Settings]]:
    for child in cls.__subclasses__():
        if child.__module__.startswith("ctrldesign."):
            yield child
            yield from _descendants(child)


def _is_a_tag(field: Schema) -> bool:
    return "const" in field and field.get("default") == field["const"]


def _in_one_line(text: str) -> str:
    return " ".join(text.split())


def _link(name: str) -> str:
    heading = _GROUPS.get(name, name)
    return f"[{heading}](#{heading.lower().replace(' ', '-')})"


def _rows(own: Schema, shared: Schema, required: list[str]) -> Iterator[str]:
    """Keys with one meaning share a line. One that replaces a shared key says only what differs."""
    alike: dict[str, dict[str, list[str]]] = {}  # keys by their meaning and what they take
    for key, field in own.items():
        name = f"**`{key}`**" if key in required else f"`{key}{_default(field)}`"
        is_new = key not in shared or _takes(field) != _takes(shared[key])
        takes = f" ({_takes(field)})" if is_new else ""
        alike.setdefault(_in_one_line(field["description"]), {}).setdefault(takes, []).append(name)
    for meaning, keys in alike.items():
        named = ", ".join(", ".join(names) + takes for takes, names in keys.items())
        yield f"- {named}: {meaning}"


def _takes(field: Schema) -> str:
    if "$ref" in field:
        return _link(field["$ref"].rpartition("/")[2])
    if "anyOf" in field:
        options = [inner for each in field["anyOf"] for inner in each.get("anyOf", [each])]
        *others, last = dict.fromkeys(map(_takes, options))
        return f"{', '.join(others)} or {last}" if others else last
    if "const" in field or "enum" in field:
        choices = field.get("enum", [field.get("const")])
        return ", ".join(f"`{json.dumps(each)}`" for each in choices)
    if "x-unit" in field:
        shape = field["x-shape"]
        for words, short in _SHAPES.items():
            shape = re.sub(words, short, shape)
        unit = _typeset(field["x-unit"])
        said = [unit, "" if shape == "number" else shape, *_bounds(field)]
        return ", ".join(filter(None, said)) or "number"
    size = "".join(f"≤{field[key]:,} " for key in ("maxItems", "maxProperties") if key in field)
    if field.get("items"):
        return f"list of {size}{_entry(field['items'])}"
    if isinstance(field.get("additionalProperties"), dict):
        return f"{size}named {_entry(field['additionalProperties'])}"
    if "maxLength" in field:
        return f"≤{field['maxLength']:,} characters"
    kinds = field.get("type", "array")
    named = [kinds] if isinstance(kinds, str) else kinds
    return size + ", ".join([" or ".join(_WORDS[each] for each in named), *_bounds(field)])


def _entry(field: Schema) -> str:
    """What a list or a table holds. Bounds alone would read as those of its size."""
    return re.sub("^(?=[>≥])", "number, ", _takes(field))


def _bounds(field: Schema) -> Iterator[str]:
    for key, sign in _BOUNDS.items():
        bound = field.get(key)
        if bound is None:
            continue
        if bound and field.get("x-unit") == "rad":
            yield f"{sign}{math.degrees(bound):.4g}°"
        else:
            yield f"{sign}{bound:,}" if isinstance(bound, int) else f"{sign}{bound:g}"


def _typeset(si: str) -> str:
    return si.replace(" ", "·").replace("^2", "²").replace("^3", "³")


def _default(field: Schema) -> str:
    value: Any = field.get("default")
    if isinstance(value, dict):
        value = value.get("kind")
    if value is None or value == []:
        return ""
    if value and isinstance(value, float) and field.get("x-unit") in ("rad", "rad/s"):
        value = f"{math.degrees(value):.6g} {field['x-unit'].replace('rad', 'deg')}"
    return f"={value:.6g}" if isinstance(value, float) else f"={json.dumps(value)}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
