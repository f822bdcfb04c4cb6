"""DLLs from MinGW's cross-compiler, which can be inspected where they cannot be loaded."""

import re
import shutil
import subprocess

import pytest

MINGW = "x86_64-w64-mingw32-gcc"
SYSTEM_DLLS = {"KERNEL32.dll", "msvcrt.dll"}
needs_mingw = pytest.mark.skipif(not shutil.which(MINGW), reason="needs MinGW")


def dll_tables(path):
    """The name that it was linked under, the DLLs that it needs, and the functions that it offers."""
    command = [MINGW.replace("gcc", "objdump"), "-p", path]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    names = text.partition("[Ordinal/Name Pointer] Table")[2].partition("\n\n")[0]
    return (
        re.search(r"^Name\s+\w+ (\S+)$", text, re.MULTILINE)[1],
        set(re.findall(r"DLL Name: (\S+)", text)),
        set(re.findall(r"\[ *\d+\].* (\w+)$", names, re.MULTILINE)),
    )
