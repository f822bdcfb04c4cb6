"""What pydantic finds, in our words: the key, the cause and the remedy.

Only a finding's type, bounds and input are read. Its own message never is, so none reaches a user.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from ctrldesign.errors import Complaint, Key, SpecError

FALLBACK = "this value cannot be used here. See what the key takes in the manual's spec reference."
_TABLE = ("a table", "Write it as { key = value }, or under a [header].")
_LIST = ("a list", "Write it in [ ], or under a [[header]].")
# For a value of the wrong kind: the right kind, and how to type it. A finding's type matches one.
_KINDS = {
    "(model|dataclass|mapping|(frozen_|ordered_)?dict)_.*type": _TABLE,
    "(list|(named_)?tuple|(frozen_)?set|deque|iterable)_type": _LIST,
    "string_(type|unicode)": ("text", "Put it in quotes."),
    "bool_.*": ("true or false", "Write one of them, without quotes."),
    "int_.*": ("a whole number", "Write it without quotes or a decimal point."),
    "(float|decimal|fraction)_(type|parsing)": ("a number", "Write it without quotes."),
    "finite_number": ("a finite number", "Check the value."),
    "(date|datetime|time)_(type|.*parsing)": ("a date or a time", "Write it as in ISO 8601."),
}
# These are filled in from a finding's bounds.
_RULES = {
    "greater_than": "the value must be above {gt}. Raise it.",
    "greater_than_equal": "the value must be at least {ge}. Raise it.",
    "less_than": "the value must be below {lt}. Lower it.",
    "less_than_equal": "the value must be at most {le}. Lower it.",
    "multiple_of": "the value must be a multiple of {multiple_of}. Round it.",
    "too_short": "there are too few entries. Give at least {min_length}.",
    "too_long": "there are more entries than the limit of {max_length}. Remove some.",
    "string_too_short": "the text is too short. Give at least {min_length} characters.",
    "string_too_long": "the text is longer than the limit of {max_length} characters. Shorten it.",
    "invalid_key": "a key must be text. Put it in quotes.",
    "frozen_instance": "settings do not change once they are made. Make new ones with this value.",
    "recursion_loop": "the table holds itself. Give it a copy.",
    "json_invalid": "this is not JSON. Check its brackets, commas and quotes.",
}


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one if there is one."""
    known = list(known)
    near = _nearest(name, known)
    remedy = f'Did you mean "{near[0]}"?' if near else f"Use one of: {', '.join(known)}."
    return f'unknown {kind} "{name[:100]}". {remedy}'


def _nearest(name: str, known: Iterable[str]) -> list[str]:
    return get_close_matches(name[:100].lower(), known, n=1)


def complaints(
    findings: list[ErrorDetails], fields: Mapping[str, FieldInfo], table: Any
) -> list[Complaint]:
    """Of a table that should have these fields.

    A key that takes several kinds of value has a finding for each. Those that only say that the
    value is of another kind are joined, or dropped if one of the kinds fits.
    """
    extra = (str(each["loc"][-1]) for each in findings if each["type"] == "extra_forbidden")
    misspelt = {near for name in extra for near in _nearest(name, fields)}
    found: list[Complaint] = []
    of_other_kinds: dict[Key, list[ErrorDetails]] = {}
    for finding in findings:
        key = _key(finding, table)
        if _kind(finding):
            of_other_kinds.setdefault(key, []).append(finding)
        elif not (finding["type"] == "missing" and key[-1] in misspelt):
            found += _complaints(finding, key, fields)
    fitting = {each.key for each in found}
    fitting |= {key[:n] for key in [*fitting, *of_other_kinds] for n in range(len(key))}
    found += [
        Complaint(_wrong_kind(each), key)
        for key, each in of_other_kinds.items()
        if key not in fitting
    ]
    return list(dict.fromkeys(found))


def _key(finding: ErrorDetails, table: Any) -> Key:
    """Below a field, a location also names the types that were tried. They are no keys of `table`."""
    key: list[str | int] = []
    for part in finding["loc"]:
        if isinstance(table, Mapping) and part in table:
            table = table[part]
        elif isinstance(part, int) and isinstance(table, list | tuple):
            table = table[part] if part < len(table) else None
        elif key and isinstance(part, str):
            continue
        key.append(part)
    return tuple(key)


def _kind(finding: ErrorDetails) -> tuple[str, str] | None:
    matching = (kind for types, kind in _KINDS.items() if re.fullmatch(types, finding["type"]))
    return next(matching, None)


def _wrong_kind(findings: list[ErrorDetails]) -> str:
    kinds = dict(filter(None, map(_kind, findings)))
    remedy = "Give one of those." if len(kinds) > 1 else next(iter(kinds.values()))
    return f"expected {' or '.join(kinds)}{_not(findings[0]['input'])}. {remedy}"


def _not(given: Any) -> str:
    if isinstance(given, str):
        return f', not "{given[:60]}"'
    return f", not {given}" if isinstance(given, float) else ""


def _complaints(
    finding: ErrorDetails, key: Key, fields: Mapping[str, FieldInfo]
) -> Iterator[Complaint]:
    kind, bounds = finding["type"], finding.get("ctx", {})
    if isinstance(ours := bounds.get("error"), SpecError):
        yield from (Complaint(c.cause, key + c.key, c.place) for c in ours.complaints)
    elif kind == "extra_forbidden":
        yield Complaint(unknown("key", str(key[-1]), fields), key)
    elif kind == "missing":
        about = getattr(fields.get(str(key[-1])), "description", None) or ""
        yield Complaint(" ".join(["this key is missing. Add it.", *about.split()]), key)
    elif kind in ("literal_error", "enum"):
        yield Complaint(_wrong_choice(finding["input"], bounds["expected"]), key)
    else:
        yield Complaint(_RULES.get(kind, FALLBACK).format_map(bounds), key)


def _wrong_choice(given: Any, listed: str) -> str:
    """`listed` holds the choices as Python writes them."""
    choices = [each.replace("'", '"') for each in re.findall(r"'[^']*'|\d+", listed)]
    return f"expected {' or '.join(choices)}{_not(given)}. Give one of those."
