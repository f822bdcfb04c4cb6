"""A spec with tuned values, and everything else as it was typed."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from ctrldesign.errors import Key
from ctrldesign.methods.base.method import Method
from ctrldesign.spec.document import Document
from ctrldesign.spec.files import write_whole
from ctrldesign.spec.ranges import Value, put


def write_beside(
    document: Document, name: str, method: Method, values: Mapping[Key, Value]
) -> Path:
    """Writes <spec>_tuned.toml, or <spec>_tuned2.toml if that exists, and so on."""
    wanted = tomllib.loads(document.text)
    for path, value in values.items():
        put(wanted["controllers"][name], path, value, method.as_table())
    edited = tomlkit.parse(document.text)
    _update(edited, document.tables, wanted)
    text = tomlkit.dumps(edited)
    if b"\r\n" in document.content:
        text = text.replace("\n", "\r\n")
    old = document.path
    paths = (old.with_name(f"{old.stem}_tuned{n if n > 1 else ''}.toml") for n in count(1))
    new = next(path for path in paths if not (path.exists() or path.is_symlink()))
    write_whole(new, text.encode())
    return new


def _update(node: Any, old: Any, new: Any) -> None:
    """Touches only the values that differ, which keeps the comments around them."""
    was = old if isinstance(old, dict) else dict(enumerate(old))
    for step, value in new.items() if isinstance(new, dict) else enumerate(new):
        if step in was and was[step] == value:
            continue
        if isinstance(value, dict | list) and type(was.get(step)) is type(value):
            _update(node[step], was[step], value)
        else:
            node[step] = _inline(value)


def _inline(value: Any) -> Any:
    """A table under a header of its own would take in the keys that follow it."""
    if isinstance(value, dict):
        table: InlineTable = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
