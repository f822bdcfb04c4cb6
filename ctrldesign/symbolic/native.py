"""CasADi functions compiled to machine code, cached by their shape in the user's cache folder.

Only code generated here, from numbers, is ever compiled or loaded.
"""

from __future__ import annotations

import ctypes
import logging
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path

import casadi as ca

from ctrldesign.cache import folder
from ctrldesign.cache.keys import digest
from ctrldesign.cache.reuse import tally
from ctrldesign.errors import InstallationError
from ctrldesign.orphans import run_child
from ctrldesign.progress import activity
from ctrldesign.scratch import scratch_folder
from ctrldesign.symbolic.casadi_text import by_columns
from ctrldesign.symbolic.lifting import BINDER, EXPORTED, Lifted, lifted
from ctrldesign.symbolic.platforms import Platform, macros
from ctrldesign.symbolic.program import c_source
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.embedded import embedded_in, generated
from ctrldesign.symbolic.program.machine import Machine

_PLAIN = ["-O1"]
_HOT = ["-O1", "-ftree-slp-vectorize"]
_LOOPS = ["-ftree-vectorize"]  # a sum is never reordered for this, so the bits stay the same
_LARGE_PRODUCT = 5000  # numbers in the work space
_NATIVE = "-march=native"
# No fused multiply-add, so that compiled and interpreted code give the same bits.
_FLAGS = ["-ffp-contract=off", "-fno-math-errno", "-w"]
_COMPILE_SECONDS = 300
_LOADED_AS = "generated.dll" if os.name == "nt" else "generated.so"
_LARGEST_SOURCE = 8_000_000
_SLOWER = "Results are the same, but would come faster with a working C compiler."
_loaded: dict[str, _Library] = {}
_holding: dict[int, _Library] = {}  # by the id of each function that came from here


class NotCompiled(Exception):
    """Its text is the cause, as a sentence without its full stop."""


@dataclass
class _Library:
    """A private copy of a build, with one design's numbers in it. It stays for the process's life."""

    key: str
    code: ctypes.CDLL
    function: ca.Function | None


def compiled(function: ca.Function, calls: Sequence[ca.Function] = ()) -> ca.Function:
    """The same function as machine code, or itself where that cannot be had.

    `calls` lists the functions within it that came from here, which are linked, not rebuilt.
    """
    if _switched_off():
        return function
    linked = {each.name(): _holding[id(each)] for each in calls if id(each) in _holding}
    try:
        compiler, plain = _compiler(), generated("generated", [function])
        source = _with_faster_products(plain)
        if len((code := lifted(source, list(linked))).source) > _LARGEST_SOURCE:
            return function
        with _explained():
            tuning = _HOT if embedded_in(function) else _PLAIN
            if tuning is _PLAIN and source != plain and function.sz_w() > _LARGE_PRODUCT:
                tuning = [*_PLAIN, *_LOOPS]
            library = _library(code, compiler, tuning, list(linked.values()), function.name())
    except NotCompiled as cause:
        _say_once(f"{cause}. {_SLOWER}")
        return function
    except InstallationError as cause:
        _say_once(f"Nothing is compiled, so the same results come more slowly: {cause}")
        return function
    _holding[id(library.function)] = library
    return library.function


def machine(program: Program, entries: Sequence[str]) -> Machine:
    """With these procedures as machine code, where that can be had."""
    if _switched_off():
        return Machine(program)
    try:
        compiler, code = _compiler(), _source(program, tuple(entries))
        with _explained():
            return Machine(program, _library(code, compiler, _HOT).code)
    except NotCompiled as cause:
        _say_once(f"{cause}. {_SLOWER}")
        return Machine(program)


def compiler_setting() -> str | None:
    return os.environ.get("CTRLDESIGN_CC", os.environ.get("CC"))


def portable_library(sources: Mapping[str, bytes], stem: str) -> tuple[bytes, Platform]:
    """These files as a shared library for any machine of a kind. It exports only what they mark."""
    if _switched_off():
        raise NotCompiled('The C compiler is set to "none"')
    compiler = _compiler()
    with _explained(), scratch_folder() as scratch:
        for name, content in sources.items():
            (scratch / name).write_bytes(content)
        units = [scratch / name for name in sources if name.endswith(".c")]
        built = _build(compiler, [*_PLAIN, *_FLAGS, "-fvisibility=hidden"], units, stem)
        return built, Platform.of(tuple(compiler))


def _with_faster_products(source: str) -> str:
    try:
        return by_columns(source)
    except InstallationError as cause:
        _say_once(f"Large models give the same results more slowly: {cause}")
        return source


@lru_cache(maxsize=8)
def _source(program: Program, entries: tuple[str, ...]) -> Lifted:
    return lifted(c_source.source(program, "program", entries, EXPORTED))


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


def _switched_off() -> bool:
    return compiler_setting() == "none"


def _compiler() -> list[str]:
    chosen = (compiler_setting() or "").strip()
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


def _build(compiler: list[str], flags: list[str], units: Sequence[Path], stem: str) -> bytes:
    """A DLL records the name that it is linked under, so `stem` is the one that it will have."""
    target = Platform.of(tuple(compiler))
    library = units[0].with_name(target.library_name(stem))
    command = [*compiler, *flags, *map(str, units), "-o", str(library), *target.link_flags]
    run_child(command, library.parent, _COMPILE_SECONDS)
    return library.read_bytes()


def _say_once(warning: str) -> None:
    # The mark is in the environment so that worker processes do not repeat it.
    if not os.environ.get("CTRLDESIGN_SAID_SLOW"):
        os.environ["CTRLDESIGN_SAID_SLOW"] = "1"
        logging.getLogger("ctrldesign").warning("%s", warning)


def _library(
    code: Lifted,
    compiler: list[str],
    tuning: list[str],
    linked: Sequence[_Library] = (),
    name: str = "",
) -> _Library:
    """Any `tuning` but the plain one is for loops that are worth this processor's vector instructions.

    `name` is that of the CasADi function in it, if it has one.
    """
    # What the compiler knows of this processor keys the cache, which machines may share.
    features = macros((*compiler, _NATIVE)) if tuning != _PLAIN else ""
    for_this_processor = [_NATIVE] if features else []
    flags = [*tuning, *for_this_processor, *_FLAGS]
    if "__FMA__" in features:  # gcc's vectoriser fuses some operations even when told not to
        flags += ["-mno-fma", "-mno-avx512f"]
    system = platform.machine(), platform.libc_ver()
    recipe = digest(code.source, compiler, _version(compiler[0]), flags, features, system)
    key = digest(recipe, code.numbers, [each.key for each in linked], str(folder.location()))
    if key not in _loaded:
        build = _built(f"{recipe}.so", code.source, compiler, flags)
        _loaded[key] = _in_a_scratch_folder(partial(_bound, key, build, code, linked, name))
    return _loaded[key]


def _built(entry: str, source: str, compiler: list[str], flags: list[str]) -> bytes:
    with activity("compiling"), folder.locked("native", entry, 2 * _COMPILE_SECONDS):
        if library := folder.read("native", entry):
            tally().found[entry] = "compiled function", 1
            return library
        with scratch_folder() as scratch:
            (code := scratch / "generated.c").write_text(source)
            library = _build(compiler, flags, [code], "generated")
        folder.write("native", entry, [library], len(library))
        tally().made.add(entry)
        return library


def _bound(
    key: str, build: bytes, code: Lifted, linked: Sequence[_Library], name: str, scratch: Path
) -> _Library:
    """Each set of numbers needs a copy of its own, since a file is loaded only once in a process."""
    (path := scratch / _LOADED_AS).write_bytes(build)
    library = ctypes.CDLL(str(path))
    addresses = [
        ctypes.cast(getattr(each.code, function), ctypes.c_void_p)
        for function in code.functions
        for each in linked
        if hasattr(each.code, function)
    ]
    functions = (ctypes.c_void_p * len(addresses))(*addresses)
    getattr(library, BINDER)(ctypes.c_void_p(code.numbers.ctypes.data), functions)
    return _Library(key, library, ca.external(name, str(path)) if name else None)


def _in_a_scratch_folder(load: Callable[[Path], _Library]) -> _Library:
    """Some systems run no code from the temporary folder, and there the cache's serves."""
    with suppress(OSError), scratch_folder() as scratch:
        return load(scratch)
    with scratch_folder(folder.cache_folder("native")) as scratch:
        return load(scratch)


@cache
def _version(compiler: str) -> bytes:
    return subprocess.run([compiler, "--version"], capture_output=True, timeout=30).stdout
