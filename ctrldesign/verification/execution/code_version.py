"""What must be the same for runs from two processes to be mixed."""

from __future__ import annotations

import hashlib
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path


@cache
def code_version() -> str:
    """The package's sources, whatever its number, and the libraries that compute a flight."""
    sources = sorted(Path(str(files("ctrldesign"))).rglob("*.py"), key=Path.as_posix)
    code = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)
    numbers = [f"{name} {version(name)}" for name in ("ctrldesign", "casadi", "numpy", "scipy")]
    return f"{', '.join(numbers)}, sources {hashlib.sha256(code).hexdigest()[:16]}"
