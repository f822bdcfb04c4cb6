"""The base of every settings class, and the wording of what it refuses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Self, Union

from pydantic import BaseModel, ConfigDict, ValidationError, WrapValidator, model_validator
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import ErrorDetails

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.spec import orbits

_MOST_FAULTS = 1000  # of one table: finding the nearest key for each takes time


class Settings(BaseModel):
    """One table of a spec. It takes the same keys and text in Python, and raises SpecError."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise self.reworded(error) from None

    # Without this mark pydantic would call __init__ for nested tables, and drop the context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def read(cls, table: Any, context: Any = None) -> Self:
        """Settings from a parsed table. `context` is the `Files` that paths are looked up in."""
        try:
            return cls.model_validate(table, context=context)
        except ValidationError as error:
            raise cls.reworded(error) from None

    def as_table(self) -> dict[str, Any]:
        """Plain data that `read` turns back into the same settings, with no file needed."""
        return self.model_dump(mode="json", exclude_none=True)

    @classmethod
    def reworded(cls, error: ValidationError | SpecError) -> SpecError:
        """pydantic's findings in our words: the key, the cause and the remedy."""
        if isinstance(error, SpecError):
            return error
        details = error.errors(include_url=False)[:_MOST_FAULTS]
        misspelt = {
            near
            for detail in details
            if detail["type"] == "extra_forbidden"
            for near in get_close_matches(
                str(detail["loc"][-1])[:100].lower(), cls.model_fields, n=1
            )
        }
        return SpecError(
            complaint
            for detail in details
            if not (detail["type"] == "missing" and detail["loc"][-1] in misspelt)
            for complaint in _complaints(detail, cls)
        )

    @model_validator(mode="wrap")
    @classmethod
    def _explain(cls, table: Any, validate: Any) -> Any:
        try:
            return validate(table)
        except ValidationError as error:
            raise cls.reworded(error) from None


class TimedInOrbits(Settings):
    """Built in Python, it has no plant yet.

    So if it counts in orbits, its values stay as they were typed, and its study reads and checks them.
    """

    _as_typed: dict[str, Any] | None = None

    def __init__(self, /, **keys: Any) -> None:
        with orbits.lasting(orbits.TYPICAL) as period:
            try:
                super().__init__(**keys)
            except SpecError:
                if not period.is_used:  # or else the fault may be the stand-in's
                    raise
        if period.is_used:
            self.__setstate__(self.model_construct(**keys).__getstate__())
            self._as_typed = keys

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="wrap")
    @classmethod
    def _read_again(cls, table: Any, validate: Any) -> Any:
        if typed := getattr(table, "_as_typed", None):
            # A copy may have other values by now.
            table = typed | {key: getattr(table, key) for key in table.model_fields_set}
        return validate(table)


def one_of(
    tag: str,
    classes: Iterable[type[Settings]],
    shorthand: bool = False,
    only_in_python: Sequence[type[Settings]] = (),
) -> Any:
    """The type of a table whose key `tag` picks its class. With `shorthand`, the tag alone does.

    The classes `only_in_python` hold code, so they are taken as instances, and never read.
    """
    by_tag = {cls.model_fields[tag].default: cls for cls in classes}
    holding_code = {cls.model_fields[tag].default: cls for cls in only_in_python}

    def pick(table: Any, _: Any, info: Any) -> Settings:
        if type(table) in (*by_tag.values(), *only_in_python):
            return table
        if shorthand and isinstance(table, str):
            table = {tag: table}
        if not isinstance(table, Mapping):
            raise SpecError(f'expected a table with the key "{tag}".')
        if tag not in table:
            raise SpecError(f"this key is missing. Give one of: {', '.join(by_tag)}.", tag)
        if refused := holding_code.get(str(table[tag]).lower()):
            remedy = f"Build the problem in Python, with ctrldesign.{refused.__name__}(...)."
            raise SpecError(f"no table or file can name code. {remedy}", tag)
        if not isinstance(table[tag], str) or table[tag] not in by_tag:
            raise SpecError(unknown(tag, str(table[tag]), by_tag), tag)
        return by_tag[table[tag]].read(table, info.context)

    tagged = _Tagged(tag, tuple(by_tag) if shorthand else ())
    kinds = (*by_tag.values(), *(Annotated[cls, SkipJsonSchema()] for cls in only_in_python))
    return Annotated[Union[kinds], WrapValidator(pick), tagged]  # noqa: UP007


@dataclass(frozen=True)
class _Tagged:
    """What `one_of` adds to the JSON Schema: the tag is required, and may stand alone."""

    tag: str
    alone: tuple[str, ...]

    def __get_pydantic_json_schema__(self, core: Any, generate: Any) -> dict[str, Any]:
        schema = generate(core)
        named = [{"enum": list(self.alone)}] if self.alone else []
        return {"anyOf": [*schema.get("anyOf", [schema]), *named], "required": [self.tag]}


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one if there is one."""
    known = list(known)
    near = get_close_matches(name[:100].lower(), known, n=1)
    remedy = f'Did you mean "{near[0]}"?' if near else f"Use one of: {', '.join(known)}."
    return f'unknown {kind} "{name[:100]}". {remedy}'


def _complaints(detail: ErrorDetails, cls: type[Settings]) -> Iterator[Complaint]:
    key = tuple(part for part in detail["loc"] if part != "[key]")
    inner = detail.get("ctx", {}).get("error")
    if isinstance(inner, SpecError):
        yield from (Complaint(c.cause, key + c.key, c.place) for c in inner.complaints)
    elif detail["type"] == "extra_forbidden":
        yield Complaint(unknown("key", str(key[-1]), cls.model_fields), key)
    elif detail["type"] == "missing":
        about = getattr(cls.model_fields.get(str(key[-1])), "description", None) or ""
        yield Complaint(f"this key is missing. Add it. {about}".strip(), key)
    elif detail["type"] in ("model_type", "dict_type"):
        yield Complaint("expected a table. Write it as { key = value }, or under a [header].", key)
    elif detail["type"] in ("list_type", "tuple_type"):
        yield Complaint("expected a list. Write it in [ ], or under a [[header]].", key)
    else:
        rule = detail["msg"].replace("Input should", "the value must").replace("'", '"')
        given = detail["input"]
        if isinstance(given, str) and detail["type"] in ("int_type", "bool_type"):
            rule += " without quotes"
            given = f'"{given}"'
        shown = f", not {str(given)[:60]}" if isinstance(given, str | float) else ""
        yield Complaint(f"{rule}{shown}.", key)


def require_known(names: Iterable[str], known: Sequence[str], kind: str, key: str) -> None:
    for name in names:
        if name not in known:
            raise SpecError(unknown(kind, name, known), key, name)
