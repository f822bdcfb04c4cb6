"""Formats that may be taken for attitude files, and that are not read."""

from __future__ import annotations

import re

from ctrldesign.errors import SpecError

_REMEDY = "Give the attitudes as a CCSDS AEM, an STK attitude file, CSV or .xlsx."
_BY_FIRST_BYTES = {
    b"DAF/CK": "a SPICE C-kernel",
    b"DAF/SPK": "a SPICE ephemeris kernel",
    b"DAF/": "a SPICE kernel",
    b"NAIF/DAF": "a SPICE kernel",
    b"DAFETF": "a SPICE transfer file",
    b"KPL/": "a SPICE text kernel",
    b"MATLAB ": "a MATLAB file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"SIMPLE  =": "a FITS file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "a file packed by gzip",
}
_MESSAGES = {
    "APM": "attitude parameter message (APM), which holds one instant",
    "ACM": "attitude comprehensive message (ACM)",
    "OEM": "orbit ephemeris message (OEM), which holds no attitude",
    "OPM": "orbit parameter message (OPM), which holds no attitude",
    "OMM": "orbit mean-elements message (OMM), which holds no attitude",
    "OCM": "orbit comprehensive message (OCM), which holds no attitude",
    "TDM": "tracking data message (TDM), which holds no attitude",
    "CDM": "conjunction data message (CDM), which holds no attitude",
    "RDM": "re-entry data message (RDM), which holds no attitude",
}
_BY_PATTERN = {
    **{
        rf"CCSDS_{kind}_VERS|<(\w+:)?{kind}[\s>]": f"a CCSDS {words}"
        for kind, words in _MESSAGES.items()
    },
    r"^\s*CIC_\w+_VERS": "a file in CNES's CIC format",
    r"^\s*BEGIN\s+Ephemeris": "an STK ephemeris file, which holds no attitude",
    r"\A\s*stk\.v\.": "an STK file, but not an attitude file",
    r"\A\s*FreeFlyer\b.*Ephemeris": "a FreeFlyer ephemeris",
    r"^1 [ \d]{5}[A-Z] .{55,}\n2 [ \d]{5} ": "a two-line element set, which holds no attitude",
    r"\A#[a-d][PV]\d{4} ": "an SP3 orbit file, which holds no attitude",
    r"^\+ATT(ITUDE)?/|^%=ORBEX": "an ORBEX file",
    r'\A\s*(\[\s*)?\{\s*"|\A\s*\[\s*\[': "JSON or CZML",
    r"\A\s*<[?!a-z]": "XML, but not a CCSDS attitude ephemeris message",
}


def refuse_by_bytes(content: bytes) -> None:
    for start, name in _BY_FIRST_BYTES.items():
        if content.startswith(start):
            raise _refusal(name)


def refuse_by_text(start: str) -> None:
    for pattern, name in _BY_PATTERN.items():
        if re.search(pattern, start, re.IGNORECASE | re.MULTILINE):
            raise _refusal(name)


def _refusal(name: str) -> SpecError:
    return SpecError(f"this is {name}, and that format is not read. {_REMEDY}")
