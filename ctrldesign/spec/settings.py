"""The base of every settings class."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, Union

from pydantic import BaseModel, ConfigDict, ValidationError, WrapValidator, model_validator
from pydantic.json_schema import SkipJsonSchema

from ctrldesign.errors import SpecError
from ctrldesign.spec import orbits, wording
from ctrldesign.spec.wording import unknown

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

    _READ_ONCE: ClassVar[tuple[str, ...]] = ()  # keys that are turned into others, and not kept

    def __init__(self, /, **keys: Any) -> None:
        with self._in_our_words(keys):
            super().__init__(**keys)

    # Without this mark pydantic would call __init__ for nested tables, and drop the context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def read(cls, table: Any, context: Any = None) -> Self:
        """Settings from a parsed table. `context` is the `Files` that paths are looked up in."""
        return cls.model_validate(table, context=context)

    def as_table(self) -> dict[str, Any]:
        """Plain data that `read` turns back into the same settings, with no file needed."""
        return self.model_dump(mode="json", exclude_none=True)

    def replaced(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values, which are in SI units and are not checked."""
        return super().model_copy(update=values)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """New values are read as when settings are made, except that a bare number of known unit is SI."""
        copy = super().model_copy(deep=deep)
        if not update:
            return copy
        for key in self._READ_ONCE:
            if update.get(key) is not None:
                cause = "this is read when the settings are made, so a copy cannot change it."
                raise SpecError(f"{cause} Make a new {type(self).__name__}.", key)
        fields = type(self).model_fields
        keys = {key: getattr(copy, key) for key in copy.model_fields_set} | dict(update)
        plain = {key: _as_lists(value) for key, value in keys.items() if key in fields}
        numbers = {key: value for key, value in plain.items() if _is_numeric(value)}
        with_units = copy.replaced(numbers).model_dump(include=set(numbers), warnings=False)
        typed_as = {key: field.alias for key, field in fields.items() if field.alias}
        return type(self)(**{typed_as.get(k, k): value for k, value in (keys | with_units).items()})

    @classmethod
    def reworded(cls, error: ValidationError | SpecError, table: Any = None) -> SpecError:
        """pydantic's findings in `table`, in our words."""
        if isinstance(error, SpecError):
            return error
        findings = error.errors(include_url=False)[:_MOST_FAULTS]
        return SpecError(wording.complaints(findings, cls.model_fields, table))

    @classmethod
    @contextmanager
    def _in_our_words(cls, table: Any) -> Iterator[None]:
        """Round every way into pydantic, so that none of its errors comes out."""
        try:
            yield
        except ValidationError as error:
            raise cls.reworded(error, table) from None

    @model_validator(mode="wrap")
    @classmethod
    def _explain(cls, table: Any, validate: Any) -> Any:
        with cls._in_our_words(table):
            return validate(table)

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        with cls._in_our_words(obj):
            return super().model_validate(obj, **options)

    @classmethod
    def model_validate_json(cls, json_data: Any, **options: Any) -> Self:
        with cls._in_our_words(None):
            return super().model_validate_json(json_data, **options)

    @classmethod
    def model_validate_strings(cls, obj: Any, **options: Any) -> Self:
        with cls._in_our_words(obj):
            return super().model_validate_strings(obj, **options)

    if not TYPE_CHECKING:  # or else mypy would allow any attribute to be set

        def __setattr__(self, name: str, value: Any) -> None:
            with self._in_our_words(None):
                super().__setattr__(name, value)

        def __delattr__(self, name: str) -> None:
            with self._in_our_words(None):
                super().__delattr__(name)


def _as_lists(value: Any) -> Any:
    """NumPy's arrays and numbers as Python's."""
    if isinstance(value, list | tuple):
        return [_as_lists(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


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


def require_known(names: Iterable[str], known: Sequence[str], kind: str, key: str) -> None:
    for name in names:
        if name not in known:
            raise SpecError(unknown(kind, name, known), key, name)
