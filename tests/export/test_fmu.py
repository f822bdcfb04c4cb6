"""FMUs, as FMPy reads and flies them."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave, fmi2LastSuccessfulTime, fmi2Warning
from fmpy.validation import validate_fmu

import ctrldesign
from tests.support.exported import IDENTITY, STRICT, export
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import own_laws

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

INERTIA, START, PERIOD = [4.0, 6.0, 5.0], attitude(20, -15, 25), 0.1
WHEELS = {"layout": "pyramid", "elevation": "45 deg", "max_torque": 0.2}
SPEC = {
    "plant": {"kind": "spacecraft", "inertia": INERTIA, "wheels": WHEELS},
    "controllers": {"c": {"method": "hinf", "sample_time": PERIOD, "guidance": "none"}},
    "scenarios": {"hold": {"duration": 2}},
}
OWN = own_laws(INERTIA, 0.25)
TANK = {"kind": "linear", "A": [[-1]], "B": [1], "states": ["level"], "inputs": ["feed"]}
LQR = {"method": "lqr", "sample_time": PERIOD, "guidance": "none"}


def exported(folder, spec, name="c", compiler="cc"):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CTRLDESIGN_CC", compiler)
        patch.setattr("ctrldesign.symbolic.native._LARGEST_SOURCE", 0)  # the FMU alone is compiled
        result = export(folder, spec, name, "--fmu")
    assert result.exit_code == 0, result.output
    return result


class Instance:
    """An FMU behind the interface of the callable, by the order of its variables alone."""

    sample_time = PERIOD

    def __init__(self, unpacked, steps_a_sample=1):
        model, self._steps = fmpy.read_model_description(unpacked), steps_a_sample
        self.inputs, self.outputs, self.parameters = (
            [each.valueReference for each in model.modelVariables if each.causality == role]
            for role in ("input", "output", "parameter")
        )
        name = model.coSimulation.modelIdentifier
        self.fmu = FMU2Slave(guid=model.guid, unzipDirectory=unpacked, modelIdentifier=name)
        self.fmu.instantiate()
        self.reset()

    def reset(self):
        self.fmu.reset()
        self.time = 1000.0
        self.fmu.setupExperiment(startTime=self.time)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def __call__(self, t, y, target=None, health=None, target_rate=None):
        given = [y, IDENTITY if target is None else target, [1] * 4 if health is None else health]
        self.fmu.setReal(self.inputs, np.hstack(given).tolist())
        if target_rate is not None:
            self.fmu.setReal(self.parameters, target_rate)
        for _ in range(self._steps):
            self.fmu.doStep(self.time, self.sample_time / self._steps)
            self.time += self.sample_time / self._steps
            self.fmu.setReal(self.inputs, [np.nan] * len(self.inputs))
        (self.status,) = self.fmu.getInteger(self.outputs[-1:])
        return np.array(self.fmu.getReal(self.outputs[:-1]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    exported(folder, SPEC)
    fmpy.extract(folder / "out/c.fmu", folder / "unpacked")
    return folder


@pytest.fixture(scope="module")
def controller(folder):
    return ctrldesign.load(folder / "spec.toml").design("c")


@pytest.fixture(scope="module")
def flight(controller):
    return Vehicle(np.diag(INERTIA)).fly(controller, START, 3)


def test_it_is_valid_and_names_its_signals_in_order_with_their_units(folder):
    assert validate_fmu(str(folder / "out/c.fmu")) == []
    assert set(fmpy.supported_platforms(folder / "out/c.fmu")) == {"c-code", fmpy.platform}
    model = fmpy.read_model_description(folder / "out/c.fmu")
    listed = [(each.causality, each.name, each.unit) for each in model.modelVariables]
    assert listed[:24] == [
        *(("input", f"y.q_{each}", "1") for each in "xyzw"),
        *(("input", f"y.rate_{each}", "rad/s") for each in "xyz"),
        *(("input", f"y.wheel_momentum_{each}", "N.m.s") for each in "1234"),
        *(("input", f"target.q_{each}", "1") for each in "xyzw"),
        *(("input", f"health.torque_{each}", "1") for each in "1234"),
        *(("output", f"u.torque_{each}", "N.m") for each in "1234"),
        ("output", "status", None),
    ]
    torque = next(each.baseUnit for each in model.unitDefinitions if each.name == "N.m")
    assert (torque.kg, torque.m, torque.s) == (1, 2, -2)
    assert float(model.defaultExperiment.stepSize) == PERIOD


@pytest.mark.parametrize("steps_a_sample", [1, 7])
def test_it_flies_to_the_callables_commands(folder, controller, steps_a_sample):
    vehicle, how = Vehicle(np.diag(INERTIA)), {"health": np.array([1, 0, 1, 1])}
    flown, expected = (
        vehicle.fly(each, START, 3, attitude(yaw=10), **how).commands
        for each in (Instance(folder / "unpacked", steps_a_sample), controller)
    )
    assert abs(expected).max() > 0.01
    np.testing.assert_allclose(flown, expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", OWN)
def test_the_users_own_law_flies_to_the_callables_commands(tmp_path, method):
    law = {"method": method, "sample_time": PERIOD, **OWN[method]}
    exported(
        tmp_path,
        SPEC | {"controllers": {"c": law}},
    )
    instance = Instance(fmpy.extract(tmp_path / "out/c.fmu", tmp_path / "unpacked"))
    controller = ctrldesign.load(tmp_path / "spec.toml").design("c")
    vehicle = Vehicle(np.diag(INERTIA))
    flown, expected = (vehicle.fly(each, START, 3).commands for each in (instance, controller))
    assert abs(expected).max() > 0.01
    np.testing.assert_allclose(flown, expected, atol=1e-10)


def test_fmpys_own_loop_shows_each_command_at_the_end_of_its_step(folder, flight):
    model = fmpy.read_model_description(folder / "out/c.fmu")
    names = ["time", *(each.name for each in model.modelVariables[:11])]
    signals = np.rec.fromarrays([flight.times, *flight.measurements.T], names=names)
    recorded = fmpy.simulate_fmu(str(folder / "out/c.fmu"), input=signals)
    np.testing.assert_allclose(recorded["u.torque_1"], [0, *flight.commands[:20, 0]], atol=1e-10)
    assert not recorded["status"].any()


def test_two_instances_do_not_disturb_each_other(folder, flight):
    one, other = Instance(folder / "unpacked"), Instance(folder / "unpacked")
    commands = []
    for y in flight.measurements:
        commands.append(one(0, y))
        other(0, y * np.r_[-1, 1, 1, 1, np.full(7, 3)], attitude(roll=90), [0, 1, 1, 1])
    np.testing.assert_allclose(commands, flight.commands, atol=1e-10)


def test_a_saved_state_repeats_the_commands_that_followed_it(folder, flight):
    flown, ys = Instance(folder / "unpacked"), flight.measurements
    for y in ys[:5]:
        flown(0, y)
    saved, time = flown.fmu.getFMUstate(), flown.time
    flown(0, ys[-1], attitude(roll=90))
    flown.time = time
    with pytest.raises(FMICallException):
        flown(0, ys[5])
    flown.fmu.setFMUstate(saved)
    flown.fmu.freeFMUstate(saved)
    np.testing.assert_allclose([flown(0, y) for y in ys[5:]], flight.commands[5:], atol=1e-10)


def test_a_moving_targets_rate_is_a_tunable_parameter(folder, controller):
    flown, y, rate = Instance(folder / "unpacked"), np.r_[IDENTITY, np.zeros(7)], [0, 0, 1e-3]
    controller.reset()
    expected = [controller(0, y, target_rate=rate) for _ in range(5)]
    assert np.abs(expected).max() > 1e-5
    np.testing.assert_allclose(
        [flown(0, y, target_rate=rate) for _ in range(5)], expected, atol=1e-12
    )


def test_bad_inputs_show_in_the_status_and_bad_calls_are_refused(folder, flight, capfd):
    flown, y = Instance(folder / "unpacked"), flight.measurements[0]
    assert (np.isfinite(flown(0, y * np.nan)).all(), flown.status) == (True, 2)
    assert (flown(0, y, [1, 2, 3, -1]).tolist(), flown.status) == ([0] * 4, 32)
    flown.fmu.doStep(flown.time, 2.5 * PERIOD)
    for call, *arguments in [
        (flown.fmu.doStep, flown.time + 2.5 * PERIOD, 1e300),
        (flown.fmu.doStep, np.nan, PERIOD),
        (flown.fmu.setReal, flown.outputs[:1], [1.0]),
        (flown.fmu.getReal, [10**6]),
        (flown.fmu.getInteger, [0]),
    ]:
        with pytest.raises(FMICallException):
            call(*arguments)
    said = capfd.readouterr().out
    assert (said.count("a quaternion, of length 1"), said.count("read old inputs")) == (1, 1)


def test_an_outputs_start_can_be_set_until_initialisation_ends(folder, flight):
    flown = Instance(folder / "unpacked")
    fmu, (*commands, status) = flown.fmu, flown.outputs
    fmu.reset()
    model = fmpy.read_model_description(folder / "out/c.fmu")
    exact = [each for each in model.modelVariables if each.initial == "exact"]
    assert {*commands, status} < {each.valueReference for each in exact}
    for each in exact:
        getattr(fmu, f"set{each.type}")([each.valueReference], [0])
    fmu.setupExperiment(startTime=flown.time)
    fmu.enterInitializationMode()
    fmu.setReal(commands, [1, 2, 3, 4])
    fmu.setInteger([status], [8])
    fmu.exitInitializationMode()
    assert (fmu.getReal(commands), fmu.getInteger([status])) == ([1, 2, 3, 4], [8])
    with pytest.raises(FMICallException):
        fmu.setInteger([status], [0])
    assert flown(0, flight.measurements[0]) == pytest.approx(flight.commands[0], abs=1e-10)
    assert flown.status == 0


@pytest.mark.parametrize(
    ("on", "categories", "warnings", "errors"),
    [
        (False, [], 0, 0),
        (True, [], 1, 1),
        (True, ["logStatusError"], 0, 1),
        (False, ["logStatusError"], 1, 0),
    ],
)
def test_logging_is_turned_off_as_a_whole_or_by_category(
    folder, capfd, on, categories, warnings, errors
):
    flown = Instance(folder / "unpacked")
    flown.fmu.setDebugLogging(on, categories)
    assert flown.fmu.fmi2DoStep(flown.fmu.component, flown.time, 2.5 * PERIOD, True) == fmi2Warning
    with pytest.raises(FMICallException):
        flown.fmu.getReal([10**6])
    said = capfd.readouterr().out
    assert (said.count("read old inputs"), said.count("No variable")) == (warnings, errors)


def test_it_starts_at_the_start_time_and_steps_past_a_stop_time_as_released(folder):
    fmu = Instance(folder / "unpacked").fmu
    fmu.reset()
    fmu.setupExperiment(startTime=5, stopTime=5 + 3 * PERIOD)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    assert fmu.getRealStatus(fmi2LastSuccessfulTime) == 5
    for sample in range(4):
        fmu.doStep(5 + sample * PERIOD, PERIOD)
    assert fmu.getRealStatus(fmi2LastSuccessfulTime) == pytest.approx(5 + 4 * PERIOD)


def test_its_functions_have_the_signatures_of_the_standards_header(folder):
    headers = Path(fmpy.__file__).parent / "c-code"
    for more in ([], ["-DFMI2_FUNCTION_PREFIX=c_", f"-I{headers}"]):
        command = ["cc", *STRICT.split(), *more, "-fsyntax-only", "sources/ctrl_c_fmu.c"]
        done = subprocess.run(command, cwd=folder / "unpacked", capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [("none", '"none"'), ('"cc', "quote"), ("cc --no-such-flag", "no-such-flag")],
)
def test_without_a_compiler_it_holds_its_sources_and_says_why(tmp_path, compiler, cause):
    result = exported(tmp_path, {"plant": TANK, "controllers": {"c": LQR}}, compiler=compiler)
    assert cause in result.stderr
    assert validate_fmu(str(tmp_path / "out/c.fmu")) == []
    assert fmpy.supported_platforms(tmp_path / "out/c.fmu") == ["c-code"]


def test_names_stay_text_and_each_controller_keeps_its_own_file(tmp_path):
    names, signals = ['../<a> & "b" @id@', "a_b", "a b"], ["سطح <1>", "a\uffff", "a\ufffe"]
    plant = {"kind": "linear", "A": np.diag([-1, -2, -3]).tolist(), "B": [1] * 3, "states": signals}
    spec = {"title": "]]>\x01\uffff", "plant": plant, "controllers": dict.fromkeys(names, LQR)}
    for name in [*names, "a_b"]:
        exported(tmp_path, spec, name, "none")
    files = sorted((tmp_path / "out").glob("*.fmu"))
    assert [validate_fmu(str(each)) for each in files] == [[]] * 3
    models = list(map(fmpy.read_model_description, files))
    assert {each.modelName for each in models} == set(names)
    assert models[0].modelVariables[0].name == "y.سطح <1>"
    assert not [name for name in zipfile.ZipFile(files[0]).namelist() if ".." in name]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_an_importer_builds_it_from_its_sources(tmp_path):
    exported(tmp_path, {"plant": TANK, "controllers": {"c": LQR}}, compiler="none")
    build_platform_binary(fmpy.extract(tmp_path / "out/c.fmu", tmp_path / "unpacked"))
    expected = ctrldesign.load(tmp_path / "spec.toml").design("c")(0, [0.3], [1])
    assert Instance(tmp_path / "unpacked")(0, [0.3], [1], [1]) == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("on_board", [True, False])
def test_its_planner_or_its_stored_plans_go_with_it(tmp_path, quick_compiler, on_board):
    law = {"method": "pd", "sample_time": PERIOD}
    law["guidance"] = {"kind": "minimum_time", "on_board": on_board}
    slew = {"duration": 20, "initial": {"attitude": {"quaternion": START.tolist()}}}
    exported(tmp_path, SPEC | {"controllers": {"c": law}, "scenarios": {"slew": slew}})
    flown, expected = (
        Vehicle(np.diag(INERTIA)).fly(each, START, 20)
        for each in (
            Instance(fmpy.extract(tmp_path / "out/c.fmu", tmp_path / "unpacked")),
            ctrldesign.load(tmp_path / "spec.toml").design("c"),
        )
    )
    np.testing.assert_allclose(flown.commands, expected.commands, atol=1e-6)
    assert flown.errors()[-1] < 0.1
