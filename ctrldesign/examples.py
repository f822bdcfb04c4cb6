"""The problems that ship with the package."""

from __future__ import annotations

import tomllib
from pathlib import Path

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.spec.files import write_whole, writing
from ctrldesign.spec.settings import unknown

_PACKAGE = Path(__file__).parent
# A wheel holds them within the package, and a checkout beside it.
FOLDER = _PACKAGE / "problems" if (_PACKAGE / "problems").is_dir() else _PACKAGE.parent / "problems"


def titles() -> dict[str, str]:
    specs = sorted(FOLDER.glob("*.toml"))
    return {spec.stem: tomllib.loads(spec.read_text("utf-8"))["title"] for spec in specs}


def command_for(name: str) -> str:
    """The command that a problem is written for."""
    spec = FOLDER / f"{name.removesuffix('.toml')}.toml"
    return "sweep" if "sweep" in tomllib.loads(spec.read_text("utf-8")) else "run"


def copy(name: str, destination: Path | None) -> list[Path]:
    """Copies a problem, and the tables that it names. It overwrites nothing."""
    name = name.removesuffix(".toml")
    if name not in titles():
        raise SpecError(unknown("example", name, titles()))
    spec = (FOLDER / f"{name}.toml").read_bytes()
    destination = destination or Path()
    with writing(destination):
        if destination.is_dir():
            destination /= f"{name}.toml"
        files = {destination: spec}
        for table in FOLDER.iterdir():
            beside = destination.parent / table.name
            named = table.suffix != ".toml" and f'"{table.name}"'.encode() in spec
            if named and not (beside.is_file() and beside.read_bytes() == table.read_bytes()):
                files[beside] = table.read_bytes()
        for path in files:
            if path.exists():
                cause = "this file exists, and is left alone. Move it, or name another place."
                raise SpecError([Complaint(cause, place=str(path))])
        destination.parent.mkdir(parents=True, exist_ok=True)
    for path, content in reversed(files.items()):  # the spec last: once it is there, all is
        write_whole(path, content)
    return list(files)
