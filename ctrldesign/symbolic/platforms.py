"""The system and the processor that a C compiler builds for, which need not be this machine's."""

from __future__ import annotations

import os
import subprocess
from functools import cache
from typing import NamedTuple

_SYSTEMS = {"_WIN32": "windows", "__APPLE__": "darwin", "__linux__": "linux"}
_PROCESSORS = {"__x86_64__": "x86_64", "__i386__": "x86"}
_PROCESSORS |= {"__aarch64__": "aarch64", "__arm__": "aarch32"}
_ENDINGS = {"windows": "dll", "darwin": "dylib"}


class Platform(NamedTuple):
    """Named as in FMI's platform tuples. A part that is not among them is empty."""

    system: str
    processor: str
    is_msvc: bool

    @classmethod
    def of(cls, compiler: tuple[str, ...]) -> Platform:
        defined = set(macros(compiler).split())
        system, processor = (
            next((name for macro, name in names.items() if macro in defined), "")
            for names in (_SYSTEMS, _PROCESSORS)
        )
        return cls(system, processor, "_MSC_VER" in defined)

    def library_name(self, stem: str) -> str:
        return f"{stem}.{_ENDINGS.get(self.system, 'so')}"

    @property
    def link_flags(self) -> list[str]:
        """For a shared library. They follow the sources."""
        if self.is_msvc:  # clang refuses -fPIC there, and the maths is in the C library
            return ["-shared"]
        if self.system == "windows":  # another program would not find MinGW's own DLL
            return ["-shared", "-static-libgcc", "-lm"]
        return ["-shared", "-fPIC", "-lm"]


@cache
def macros(compiler: tuple[str, ...]) -> str:
    """Those that it defines by itself. With none, the build that follows says what is wrong."""
    command = [*compiler, "-dM", "-E", "-x", "c", os.devnull]
    asked = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return "\n".join(sorted(asked.stdout.splitlines())) if asked.returncode == 0 else ""
