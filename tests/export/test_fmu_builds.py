"""FMUs as importers build them from their sources, and their binaries for other platforms."""

import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import ctrldesign
from tests.export.test_fmu import INERTIA, LQR, PERIOD, SPEC, START, TANK, exported
from tests.support.exported import IDENTITY, STRICT
from tests.support.outside import Vehicle, attitude
from tests.support.windows import MINGW, SYSTEM_DLLS, dll_tables, needs_mingw

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

SAMPLES = 12
ONE_TANK = {"plant": TANK, "controllers": {"c": LQR}}
# It answers for another platform's compiler, and notes how it is asked to link.
PRETENDER = """\
import pathlib, sys
record, macros, *words = sys.argv[1:]
if "-dM" in words:
    print("\\n".join(f"#define {each} 1" for each in macros.split()))
elif "-o" in words:
    pathlib.Path(record).write_text("\\n".join(words))
    pathlib.Path(words[words.index("-o") + 1]).write_text(macros)
"""
DECLARATIONS = """\
fmi2InstantiateTYPE {0}fmi2Instantiate;
fmi2SetupExperimentTYPE {0}fmi2SetupExperiment;
fmi2EnterInitializationModeTYPE {0}fmi2EnterInitializationMode;
fmi2ExitInitializationModeTYPE {0}fmi2ExitInitializationMode;
fmi2SetRealTYPE {0}fmi2SetReal;
fmi2DoStepTYPE {0}fmi2DoStep;
fmi2GetRealTYPE {0}fmi2GetReal;
fmi2Component {0}instance;
"""
START_UP = """\
{0}instance = {0}fmi2Instantiate("it", fmi2CoSimulation, "{guid}", "", &callbacks, 0, 0);
if (!{0}instance || {0}fmi2SetupExperiment({0}instance, 0, 0, 0, 0, 0)) return 1;
if ({0}fmi2EnterInitializationMode({0}instance)) return 2;
if ({0}fmi2ExitInitializationMode({0}instance)) return 3;
"""
STEP = """\
for (unsigned at = 0; at < {inputs}; at++) {{
    if (scanf("%lf", &value) != 1 || {0}fmi2SetReal({0}instance, &at, 1, &value)) return 4;
}}
if ({0}fmi2DoStep({0}instance, k * {period}, {period}, 1)) return 5;
for (unsigned at = {inputs}; at < {inputs} + 4; at++) {{
    if ({0}fmi2GetReal({0}instance, &at, 1, &value)) return 6;
    printf("%.17g ", value);
}}
"""


@pytest.fixture
def headers(tmp_path):
    """The standard's headers. FMPy has taken the prefix out of its copy, so that is put back."""
    folder = tmp_path / "headers"
    folder.mkdir()
    for path in Path(fmpy.__file__).with_name("c-code").glob("fmi2*.h"):
        shutil.copy(path, folder)
    text, count = re.subn(
        r"#define fmi2FullName\(name\) name",
        "#define JOINED(a, b) a ## b\n#define PREFIXED(a, b) JOINED(a, b)\n"
        "#define fmi2FullName(name) PREFIXED(FMI2_FUNCTION_PREFIX, name)",
        (folder / "fmi2Functions.h").read_text(),
    )
    assert count == 1
    (folder / "fmi2Functions.h").write_text(text)
    return folder


def cc(*words):
    done = subprocess.run(["cc", *STRICT.split(), *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


class SourceFmu:
    """`prefix` is the importer's own choice, where the model's identifier is taken."""

    def __init__(self, folder, name, law, prefix=None, start=START):
        folder.mkdir()
        slew = {"duration": 2, "initial": {"attitude": {"quaternion": start.tolist()}}}
        spec = SPEC | {"controllers": {name: law | {"sample_time": PERIOD}}}
        exported(folder, spec | {"scenarios": {"slew": slew}}, name, "none")
        assert validate_fmu(str(folder / f"out/{name}.fmu")) == []
        self.folder = Path(fmpy.extract(folder / f"out/{name}.fmu", folder / "unpacked"))
        self.model = fmpy.read_model_description(self.folder)
        self.prefix = prefix or f"{self.model.coSimulation.modelIdentifier}_"
        self.flags = [f"-DFMI2_FUNCTION_PREFIX={prefix}"] if prefix else []
        listed = self.model.buildConfigurations[0].sourceFileSets[0].sourceFiles
        self.units = [self.folder / "sources" / each for each in listed]
        controller = ctrldesign.load(folder / "spec.toml").design(name)
        self.flight = Vehicle(np.diag(INERTIA)).fly(controller, start, SAMPLES * PERIOD)

    def objects(self, headers, order):
        """From one file that includes all the sources in this `order`, or with none from each."""
        units = self.units
        if order:
            units = [self.folder / "all.c"]
            units[0].write_text("".join(f'#include "{each}"\n' for each in self.units[::order]))
        for unit in units:
            cc(*self.flags, f"-I{headers}", "-c", unit, "-o", unit.with_suffix(".o"))
        return [unit.with_suffix(".o") for unit in units]


def assert_one_program_gives_each_callables_commands(fmus, headers, order):
    def for_each(template):
        return "".join(
            template.format(each.prefix, guid=each.model.guid, inputs=19, period=PERIOD)
            for each in fmus
        )

    (main := headers.with_name("main.c")).write_text(
        f'#include <stdio.h>\n#include "fmi2FunctionTypes.h"\n{for_each(DECLARATIONS)}'
        "int main(void) {\nconst fmi2CallbackFunctions callbacks = {0};\ndouble value;\n"
        f"{for_each(START_UP)}for (int k = 0; k < {SAMPLES}; k++) {{\n{for_each(STEP)}}}\n}}\n"
    )
    objects = [path for each in fmus for path in each.objects(headers, order)]
    cc(f"-I{headers}", "-include", "fmi2TypesPlatform.h", main, *objects, "-lm", "-o", f"{main}.x")
    given = [
        [*each.flight.measurements[k], *IDENTITY, 1, 1, 1, 1]
        for k in range(SAMPLES)
        for each in fmus
    ]
    text = " ".join(map(repr, np.ravel(given).tolist()))
    done = subprocess.run([f"{main}.x"], input=text, capture_output=True, text=True, check=True)
    flown = np.array(done.stdout.split(), dtype=float).reshape(SAMPLES, len(fmus), 4)
    expected = np.stack([each.flight.commands[:SAMPLES] for each in fmus], axis=1)
    assert abs(expected[:, 0] - expected[:, 1]).max() > 0.01
    np.testing.assert_allclose(flown, expected, atol=1e-6)


@pytest.mark.slow
def test_two_controllers_and_a_namesake_link_into_one_program(tmp_path, headers):
    fmus = [
        SourceFmu(tmp_path / "1", "a", {"method": "pd", "guidance": "none"}),
        SourceFmu(tmp_path / "2", "b", {"method": "hinf", "guidance": "none"}),
        SourceFmu(tmp_path / "3", "a", {"method": "lqr", "guidance": "none"}, prefix="namesake_"),
    ]
    assert_one_program_gives_each_callables_commands(fmus, headers, order=None)


@pytest.mark.slow
def test_fmus_with_planners_each_build_as_one_file_and_link_into_one_program(tmp_path, headers):
    def planning(on_board, **law):
        return law | {"guidance": {"kind": "minimum_time", "on_board": on_board}}

    fmus = [
        SourceFmu(tmp_path / "1", "a", planning(True, method="pd")),
        SourceFmu(
            tmp_path / "2",
            "a",
            planning(True, method="nmpc", horizon=3),
            "namesake_",
            attitude(yaw=-40),
        ),
        SourceFmu(tmp_path / "3", "b", planning(False, method="lqr")),
    ]
    assert [len(each.units) for each in fmus] == [4, 4, 3]
    assert_one_program_gives_each_callables_commands(fmus, headers, order=1)
    for each in fmus:
        backwards = [word for unit in each.units[:0:-1] for word in ("-include", unit)]
        cc(*each.flags, f"-I{headers}", "-fsyntax-only", *backwards, each.units[0])


def pretended(folder, macros):
    """The export's result, the FMU's binaries and the words of the link command."""
    (folder / "cc.py").write_text(PRETENDER)
    command = [sys.executable, "-S", str(folder / "cc.py"), str(folder / "words"), macros]
    result = exported(folder, ONE_TANK, compiler=shlex.join(command))
    members = zipfile.ZipFile(folder / "out/c.fmu").namelist()
    binaries = {each.removeprefix("binaries/") for each in members if each.startswith("binaries/")}
    return result, binaries, (folder / "words").read_text().split("\n")


@pytest.mark.parametrize(
    ("macros", "expected"),
    [
        ("__linux__ __x86_64__", {"linux64/ctrl_c.so"}),
        ("__linux__ __i386__", {"linux32/ctrl_c.so"}),
        ("__linux__ __aarch64__", {"aarch64-linux/ctrl_c.so", "linux64/ctrl_c.so"}),
        ("__linux__ __arm__", {"aarch32-linux/ctrl_c.so"}),
        ("__APPLE__ __x86_64__", {"darwin64/ctrl_c.dylib"}),
        ("__APPLE__ __aarch64__", {"aarch64-darwin/ctrl_c.dylib", "darwin64/ctrl_c.dylib"}),
        ("_WIN32 __i386__", {"win32/ctrl_c.dll"}),
        ("__linux__ __riscv", set()),
    ],
)
def test_the_binary_is_in_the_folder_of_the_compilers_platform(tmp_path, macros, expected):
    result, binaries, _ = pretended(tmp_path, macros)
    assert binaries == expected
    assert ("no FMI name" in " ".join(result.stderr.split())) == (not expected)


def test_clang_for_msvc_is_given_neither_fpic_nor_libm(tmp_path):
    _, binaries, words = pretended(tmp_path, "_WIN32 _MSC_VER __clang__ __x86_64__")
    assert binaries == {"win64/ctrl_c.dll"}
    assert "-shared" in words
    assert not {"-fPIC", "-lm"} & set(words)


@pytest.mark.slow
@needs_mingw
def test_mingw_gives_a_dll_of_the_models_name_that_needs_only_windows(tmp_path):
    exported(tmp_path, ONE_TANK, compiler=MINGW)
    assert validate_fmu(str(tmp_path / "out/c.fmu")) == []
    unpacked = Path(fmpy.extract(tmp_path / "out/c.fmu", tmp_path / "unpacked"))
    name, imported, offered = dll_tables(unpacked / "binaries/win64/ctrl_c.dll")
    assert (name, imported) == ("ctrl_c.dll", SYSTEM_DLLS)
    assert len(offered) == 34  # the functions of FMI 2.0 for co-simulation
    assert all(each.startswith("fmi2") for each in offered)
