"""CasADi functions compiled to machine code, cached by content in the user's cache folder.

Only code generated here, from numbers, is ever compiled or loaded.
"""

from __future__ import annotations

import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import casadi as ca
from filelock import FileLock
from platformdirs import user_cache_path

# No fused multiply-add, so that compiled and interpreted code give the same bits.
_FLAGS = ["-O1", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared", "-w"]
_COMPILE_SECONDS = 300
_LARGEST_SOURCE = 8_000_000
_CACHE_BYTES = 500_000_000
_libraries: dict[int, Path] = {}
_loaded: dict[Path, ca.Function] = {}


def compiled(function: ca.Function, calls: Sequence[ca.Function] = ()) -> ca.Function:
    """The same function as machine code, or itself where that cannot be had.

    `calls` lists the functions within it that came from here, which are linked, not rebuilt.
    """
    compiler = _compiler()
    if not compiler:
        return function
    generator = ca.CodeGenerator("generated")
    generator.add(function)
    source = generator.dump()
    if len(source) > _LARGEST_SOURCE:
        return function
    linked = [str(_libraries[id(each)]) for each in calls if id(each) in _libraries]
    try:
        library = _library(source, compiler, linked)
        if library not in _loaded:
            _loaded[library] = ca.external(function.name(), str(library))
            _libraries[id(_loaded[library])] = library
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        _say_once(f"Compiling failed ({type(error).__name__}: {getattr(error, 'strerror', '')})")
        return function
    return _loaded[library]


def _compiler() -> list[str]:
    chosen = os.environ.get("CTRLDESIGN_CC", os.environ.get("CC"))
    if chosen == "none":
        return []
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if command and (found := shutil.which(command[0])):
            return [found, *command[1:]]
    _say_once("No C compiler was found")
    return []


def _say_once(cause: str) -> None:
    # The mark is in the environment so that worker processes do not repeat it.
    if not os.environ.get("CTRLDESIGN_SAID_SLOW"):
        os.environ["CTRLDESIGN_SAID_SLOW"] = "1"
        logging.getLogger("ctrldesign").warning(
            "%s. Results are the same, but would come faster with a working C compiler.", cause
        )


def cache_folder(name: str) -> Path:
    """A folder in the user's cache that no one else can read or write."""
    folder = Path(os.environ.get("CTRLDESIGN_CACHE") or user_cache_path("ctrldesign")) / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise PermissionError(1, f"{folder} belongs to another user")
    folder.chmod(0o700)
    return folder.resolve()


def _library(source: str, compiler: list[str], linked: list[str]) -> Path:
    recipe = repr([source, compiler, _version(compiler[0]), _FLAGS, linked, platform.machine()])
    library = cache_folder("native") / f"{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.so"
    seal = library.with_suffix(".sha256")
    with FileLock(library.with_suffix(".lock"), timeout=2 * _COMPILE_SECONDS):
        if library.is_file() and seal.is_file() and seal.read_bytes() == _digest(library):
            seal.touch()
            return library
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            code, built = Path(scratch, "generated.c"), Path(scratch, "generated.so")
            code.write_text(source)
            command = [*compiler, *_FLAGS, str(code), *linked, "-o", str(built), "-lm"]
            subprocess.run(command, check=True, capture_output=True, timeout=_COMPILE_SECONDS)
            built.chmod(0o700)
            built.replace(library)
        seal.write_bytes(_digest(library))
    _evict(library.parent)
    return library


def _digest(library: Path) -> bytes:
    return hashlib.sha256(library.read_bytes()).hexdigest().encode()


@cache
def _version(compiler: str) -> bytes:
    return subprocess.run([compiler, "--version"], capture_output=True, timeout=30).stdout


def _evict(folder: Path) -> None:
    """Removes the entries that were used longest ago, once the cache is over its size."""
    total = 0
    try:
        for seal in sorted(folder.glob("*.sha256"), key=lambda seal: -seal.stat().st_mtime):
            total += seal.with_suffix(".so").stat().st_size
            if total > _CACHE_BYTES:
                for suffix in (".sha256", ".so", ".lock"):
                    seal.with_suffix(suffix).unlink()
    except OSError:
        return  # another process is at the same work
