"""Everything that the product raises."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

Key = tuple[str | int, ...]


class Error(Exception):
    """Base of every error that ctrldesign raises."""


class DesignError(Error):
    """A design, or a plan, has no solution."""


class InstallationError(Error):
    """A library is missing, or its output is not what this version of ctrldesign reads."""

    @classmethod
    def changed(cls, library: str, what: str, tested: str) -> InstallationError:
        from importlib.metadata import version  # slow to import, and seldom needed

        return cls(
            f"{library} {version(library)} gives {what} in a form that ctrldesign does not know. "
            f'Update ctrldesign, or run: pip install "{library}=={tested}"'
        )


@dataclass(frozen=True)
class Complaint:
    """One thing wrong with the input: its cause and remedy, its key, and its file and line."""

    cause: str
    key: Key = ()
    place: str = ""

    def __str__(self) -> str:
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in self.key)
        text = ": ".join(filter(None, [self.place, key.removeprefix("."), self.cause]))
        return text.encode(errors="backslashreplace").decode()  # a lone surrogate cannot be shown


class SpecError(Error, ValueError):
    """Bad input. `complaints` lists everything that was found wrong."""

    def __init__(self, cause: str | Iterable[Complaint], *key: str | int) -> None:
        self.complaints = [Complaint(cause, key)] if isinstance(cause, str) else list(cause)
        super().__init__(self.complaints)

    def __str__(self) -> str:
        return "\n".join(map(str, self.complaints))


@contextmanager
def under(*key: str | int, collect: list[Complaint] | None = None) -> Iterator[None]:
    """Put `key` before the key of any SpecError from the block, then collect or raise it."""
    try:
        yield
    except SpecError as error:
        moved = [Complaint(c.cause, key + c.key, c.place) for c in error.complaints]
        if collect is None:
            raise SpecError(moved) from None
        collect.extend(moved)
