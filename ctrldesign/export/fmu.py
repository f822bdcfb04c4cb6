"""A controller's C as a co-simulation FMU of FMI 2.0."""

from __future__ import annotations

import hashlib
import io
import sys
import uuid
import zipfile
from collections.abc import Mapping
from typing import NamedTuple

from ctrldesign.export import c_code, model_description
from ctrldesign.export.recorded_runs import RecordedRuns
from ctrldesign.spec import limits
from ctrldesign.symbolic.native import NotCompiled, portable_library

_PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}


class Fmu(NamedTuple):
    content: bytes
    why_no_binary: str


def packed(source: c_code.Source, recorded: RecordedRuns, title: str, duration: float) -> Fmu:
    """With its sources, and with a binary for this machine if they compile here.

    `duration` is the length of run that an importer proposes.
    """
    variables = model_description.variables(source.control_step.plant)
    sources = dict(c_code.library_files(source, recorded, title))
    digest = hashlib.sha256(b"".join([*sources.values(), repr(variables).encode()])).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    fields = source.fields(title) | {"guid": guid, "most_samples": limits.SAMPLES}
    fields["starts"] = c_code.numbers([each.start for each in variables])
    sources[f"{source.prefix}_fmu.c"] = c_code.filled("fmu.c", fields)
    units = [name for name in sources if name.endswith(".c")]
    described = model_description.document(source, title, guid, variables, units, duration)
    members = {"modelDescription.xml": described}
    members |= {f"sources/{name}": content for name, content in sources.items()}
    system, ending = _PLATFORMS.get(sys.platform, ("linux", "so"))
    binary = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{source.prefix}.{ending}"
    try:
        members[binary] = portable_library(sources)
    except NotCompiled as cause:
        return Fmu(_zipped(members), str(cause))
    return Fmu(_zipped(members), "")


def _zipped(members: Mapping[str, bytes]) -> bytes:
    """With no dates, so that one design gives one file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
