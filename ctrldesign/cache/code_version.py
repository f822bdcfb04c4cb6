"""What must be the same for results from two processes to be mixed."""

from __future__ import annotations

import hashlib
import os
import platform
import sys
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path

import numpy as np

_FURTHER_LIBRARIES = ("control", "slycot", "cvxpy", "clarabel", "matplotlib", "pyerfa", "ppigrf")


@cache
def code_version() -> str:
    """The package's sources, whatever its number, and the libraries that compute a flight."""
    sources = sorted(Path(str(files("ctrldesign"))).rglob("*.py"), key=Path.as_posix)
    code = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)
    numbers = [f"{name} {version(name)}" for name in ("ctrldesign", "casadi", "numpy", "scipy")]
    return f"{', '.join(numbers)}, sources {hashlib.sha256(code).hexdigest()[:16]}"


def _installed(library: str) -> str:
    """One that is missing is named where it is needed, which may be nowhere."""
    try:
        return version(library)
    except PackageNotFoundError:
        return "missing"


@cache
def environment() -> str:
    """All that could change a design, a margin or a figure in its last digit, beside the spec."""
    libraries = [f"{name} {_installed(name)}" for name in _FURTHER_LIBRARIES]
    instructions = np.show_config("dicts")["SIMD Extensions"]
    threads = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
    machine = [sys.version, platform.machine(), platform.libc_ver(), instructions, threads]
    return repr([code_version(), libraries, machine])
