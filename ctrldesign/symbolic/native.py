"""CasADi functions compiled to machine code, cached by content in the user's cache folder.

Only code generated here, from numbers, is ever compiled or loaded.
"""

from __future__ import annotations

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path

import casadi as ca
from filelock import FileLock
from platformdirs import user_cache_path

from ctrldesign.scratch import scratch_folder
from ctrldesign.symbolic.program import c_source
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.embedded import embedded_in, generated
from ctrldesign.symbolic.program.machine import Machine

_PLAIN = ["-O1"]
_HOT = ["-O1", "-ftree-slp-vectorize"]
_NATIVE = "-march=native"
# No fused multiply-add, so that compiled and interpreted code give the same bits.
_FLAGS = ["-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared", "-w"]
_COMPILE_SECONDS = 300
_LARGEST_SOURCE = 8_000_000
_CACHE_BYTES = 500_000_000
_libraries: dict[int, Path] = {}
_loaded: dict[Path, ca.Function] = {}


class NotCompiled(Exception):
    """Its text is the cause, as a sentence without its full stop."""


def compiled(function: ca.Function, calls: Sequence[ca.Function] = ()) -> ca.Function:
    """The same function as machine code, or itself where that cannot be had.

    `calls` lists the functions within it that came from here, which are linked, not rebuilt.
    """
    if _switched_off():
        return function
    linked = [str(_libraries[id(each)]) for each in calls if id(each) in _libraries]
    try:
        compiler, source = _compiler(), _by_columns(generated("generated", [function]))
        if len(source) > _LARGEST_SOURCE:
            return function
        with _explained():
            library = _library(source, compiler, linked, bool(embedded_in(function)))
            if library not in _loaded:
                _loaded[library] = ca.external(function.name(), str(library))
                _libraries[id(_loaded[library])] = library
    except NotCompiled as cause:
        _say_once(cause)
        return function
    return _loaded[library]


def machine(program: Program, entries: Sequence[str]) -> Machine:
    """With these procedures as machine code, where that can be had."""
    if _switched_off():
        return Machine(program)
    try:
        compiler, source = _compiler(), _source(program, tuple(entries))
        with _explained():
            return Machine(program, ctypes.CDLL(str(_library(source, compiler, [], True))))
    except NotCompiled as cause:
        _say_once(cause)
        return Machine(program)


def portable_library(sources: Mapping[str, bytes]) -> bytes:
    """These files as a shared library for any machine of this kind. It exports only what they mark."""
    if _switched_off():
        raise NotCompiled('The C compiler is set to "none"')
    compiler = _compiler()
    with _explained(), scratch_folder(Path(tempfile.gettempdir())) as scratch:
        for name, content in sources.items():
            (scratch / name).write_bytes(content)
        units = [str(scratch / name) for name in sources if name.endswith(".c")]
        _build([*compiler, *_PLAIN, *_FLAGS, "-fvisibility=hidden", *units], scratch / "built.so")
        return (scratch / "built.so").read_bytes()


def _by_columns(source: str) -> str:
    """Swaps the loops of CasADi's dense product, in which each addition waits for the one before.

    Every entry is still summed in the same order.
    """
    rows, columns = "for (j=0; j<nrow_x; ++j) {", "for (k=0; k<ncol_x; ++k) {"
    body = "\n          z[j + i*nrow_x] += x[j + k*nrow_x] * y[k + i*ncol_x];\n        }\n      }"
    return source.replace(f"{rows}\n        {columns}{body}", f"{columns}\n        {rows}{body}")


@lru_cache(maxsize=8)
def _source(program: Program, entries: tuple[str, ...]) -> str:
    return c_source.source(program, "program", entries)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except subprocess.CalledProcessError as error:
        said = error.stderr.decode(errors="replace").strip().splitlines()
        first = next((line for line in said if "error" in line), said[0] if said else "no message")
        raise NotCompiled(
            f"Compiling failed: {error.cmd[0]} ended with {error.returncode} ({first[:300]})"
        ) from None
    except subprocess.TimeoutExpired as error:
        raise NotCompiled(f"Compiling took over {error.timeout:g} s") from None
    except (OSError, RuntimeError) as error:
        raise NotCompiled(f"Compiling failed ({' '.join(str(error).split())[-300:]})") from None


def _chosen() -> str | None:
    return os.environ.get("CTRLDESIGN_CC", os.environ.get("CC"))


def _switched_off() -> bool:
    return _chosen() == "none"


def _compiler() -> list[str]:
    chosen = (_chosen() or "").strip()
    for command in [_words(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if command and (found := shutil.which(command[0])):
            return [found, *command[1:]]
    raise NotCompiled(
        f"The C compiler {chosen} was not found" if chosen else "No C compiler was found"
    )


def _words(command: str) -> list[str]:
    """As a shell splits them, but a backslash is part of a path, as it is on Windows."""
    if shutil.which(command):  # a path with spaces in it, and no quotes
        return [command]
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    try:
        return list(words)
    except ValueError:
        raise NotCompiled(
            f"CC or CTRLDESIGN_CC has a quote that is not closed: {command}"
        ) from None


def _build(command: list[str], library: Path) -> None:
    command = [*command, "-o", str(library), "-lm"]
    subprocess.run(command, check=True, capture_output=True, timeout=_COMPILE_SECONDS)


def _say_once(cause: NotCompiled) -> None:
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


def _library(source: str, compiler: list[str], linked: list[str], hot: bool) -> Path:
    """A solver's loops are `hot`: worth this processor's vector instructions."""
    features = _features(tuple(compiler)) if hot else ""
    for_this_processor = [_NATIVE] if features else []
    flags = [*(_HOT if hot else _PLAIN), *for_this_processor, *_FLAGS]
    if "__FMA__" in features:  # gcc's vectoriser fuses some operations even when told not to
        flags += ["-mno-fma", "-mno-avx512f"]
    recipe = repr(
        [source, compiler, _version(compiler[0]), flags, features, linked, platform.machine()]
    )
    library = cache_folder("native") / f"{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.so"
    seal = library.with_suffix(".sha256")
    with FileLock(library.with_suffix(".lock"), timeout=2 * _COMPILE_SECONDS):
        if library.is_file() and seal.is_file() and seal.read_bytes() == _digest(library):
            seal.touch()
            return library
        with scratch_folder(library.parent) as scratch:
            code, built = scratch / "generated.c", scratch / "generated.so"
            code.write_text(source)
            _build([*compiler, *flags, str(code), *linked], built)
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


@cache
def _features(compiler: tuple[str, ...]) -> str:
    """What the compiler knows of this processor. It keys the cache, which machines may share."""
    command = [*compiler, _NATIVE, "-dM", "-E", "-x", "c", os.devnull]
    asked = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return "".join(sorted(asked.stdout.splitlines())) if asked.returncode == 0 else ""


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
