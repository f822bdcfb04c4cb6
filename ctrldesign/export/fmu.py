"""A controller's C as a co-simulation FMU of FMI 2.0."""

from __future__ import annotations

import hashlib
import io
import re
import uuid
import zipfile
from collections.abc import Mapping
from typing import NamedTuple

from ctrldesign.export import c_code, model_description
from ctrldesign.export.recorded_runs import RecordedRuns
from ctrldesign.spec import limits
from ctrldesign.symbolic.native import NotCompiled, portable_library
from ctrldesign.symbolic.platforms import Platform

_X86_SYSTEMS = {"windows": "win", "darwin": "darwin", "linux": "linux"}
_X86_BITS = {"x86": 32, "x86_64": 64}
_UNPREFIXED = b"#define FMI2_OVERRIDE_FUNCTION_PREFIX\n"  # as a shared library's functions are


class Fmu(NamedTuple):
    content: bytes
    why_no_binary: str


def packed(source: c_code.Source, recorded: RecordedRuns, title: str, duration: float) -> Fmu:
    """With its sources, and with a binary for the compiler's platform if they compile here.

    `duration` is the length of run that an importer proposes.
    """
    variables = model_description.variables(source.control_step.plant)
    sources = dict(c_code.library_files(source, recorded, title))
    digest = hashlib.sha256(b"".join([*sources.values(), repr(variables).encode()])).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    fields = source.fields(title) | {"guid": guid, "most_samples": limits.SAMPLES}
    fields["starts"] = c_code.numbers([each.start for each in variables])
    interface = f"{source.prefix}_fmu.c"
    sources[interface] = c_code.filled("fmu.c", fields)
    sources = _with_own_symbols(sources, source.prefix, digest[:4].hex())
    units = [name for name in sources if name.endswith(".c")]
    described = model_description.document(source, title, guid, variables, units, duration)
    members = {"modelDescription.xml": described}
    members |= {f"sources/{name}": content for name, content in sources.items()}
    try:
        shared = sources | {interface: _UNPREFIXED + sources[interface]}
        binary, platform = portable_library(shared, source.prefix)
        for folder in _folders(platform):
            members[f"binaries/{folder}/{platform.library_name(source.prefix)}"] = binary
    except NotCompiled as cause:
        return Fmu(_zipped(members), str(cause))
    return Fmu(_zipped(members), "")


def _with_own_symbols(sources: Mapping[str, bytes], prefix: str, mark: str) -> dict[str, bytes]:
    """With `mark` in each symbol, so that two designs of one name can be linked together.

    The bare prefix of the FMI functions stays, as do the names of the included files.
    """
    symbol = re.compile(rf'(?<![\w"]){prefix}_(?=\w)'.encode())
    marked = f"{prefix}_{mark}_".encode()
    return {name: symbol.sub(marked, content) for name, content in sources.items()}


def _folders(platform: Platform) -> list[str]:
    """FMI 2.0 keeps names such as linux64 for x86, and gives other processors FMI 3's tuples."""
    system, processor = platform.system, platform.processor
    if not (system and processor):
        raise NotCompiled(
            "The C compiler builds for a platform that ctrldesign has no FMI name for"
        )
    if processor in _X86_BITS:
        return [f"{_X86_SYSTEMS[system]}{_X86_BITS[processor]}"]
    folders = [f"{processor}-{system}"]
    if processor == "aarch64":  # on Arm, FMPy and other importers still look only in x86's folder
        folders.append(f"{_X86_SYSTEMS[system]}64")
    return folders


def _zipped(members: Mapping[str, bytes]) -> bytes:
    """With no dates, so that one design gives one file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
