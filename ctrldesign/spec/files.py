"""The one place where a user's files become bytes and text."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.scratch import scratch_folder
from ctrldesign.spec import limits

_NULS_OF_UTF16 = 0.05  # of its bytes at the least, from its digits and line ends


@dataclass
class Files:
    """Where a spec's paths point, and what was read. With no folder, no file may be named."""

    folder: Path | None = Path()
    contents: dict[str, bytes] = field(default_factory=dict)

    def path(self, name: str) -> Path:
        if self.folder is None:
            raise SpecError("a file cannot be named here. Give the numbers themselves.")
        return self.folder / name.replace("\\", "/")

    def read(self, name: str, most: int | None = None) -> bytes:
        self.contents[name] = read_bytes(
            self.path(name), most or limits.DATA_FILE_BYTES, located=False
        )
        return self.contents[name]


def read_bytes(path: Path, most: int, located: bool = True) -> bytes:
    """A file's content. `located` puts the path in the place of a complaint, not in its text."""
    try:
        if path.exists() and not path.is_file():
            cause = "it is not a file. Name a file."
        else:
            with path.open("rb") as file:
                # No more than it holds, since `read` reserves all that it is asked for.
                content = file.read(min(most, os.fstat(file.fileno()).st_size or most) + 1)
            if len(content) <= most:
                return content
            cause = f"the file is larger than the limit of {most / 1e6:g} MB. Is it the right one?"
    except (OSError, ValueError) as error:
        cause = f"cannot read the file ({getattr(error, 'strerror', error)}). Check the path."
    raise SpecError(
        [Complaint(cause, place=str(path)) if located else Complaint(f"{path}: {cause}")]
    )


def decode(content: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending in a line feed."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif content.count(0) > _NULS_OF_UTF16 * len(content):
        little_endian = content[1::2].count(0) > content[::2].count(0)
        encodings = ["utf-16-le" if little_endian else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252":
            _refuse_other_code_pages(content)
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        if encoding == "utf-8-sig":
            line = text.count("\n", 0, text.index("\0")) + 1
            raise SpecError(
                f"line {line} has a NUL character. Remove it, and save the file as UTF-8."
            )
    raise SpecError("this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _refuse_other_code_pages(content: bytes) -> None:
    """Western text has no long run of accented letters, and no piece of UTF-8 within it."""
    for run in re.finditer(rb"[\x80-\xff]{2,}", content):
        if len(set(run[0])) > 3 or re.search(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80", run[0]):
            line = content.count(b"\n", 0, run.start()) + 1
            raise SpecError(
                f"line {line} is not Windows-1252, and the file is not UTF-8. Save it as UTF-8."
            )


def write_whole(path: Path, content: bytes) -> None:
    """Writes a file whole, or leaves what was there."""
    with writing(path), scratch_folder(path.parent) as scratch:
        (scratch / "whole").write_bytes(content)
        (scratch / "whole").replace(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write at `path` into a SpecError."""
    try:
        yield
    except OSError as error:
        remedy = "Free some space, or choose another place. What was there before is unchanged."
        cause = f"cannot write here ({error.strerror or error}). {remedy}"
        raise SpecError([Complaint(cause, place=str(path))]) from None
