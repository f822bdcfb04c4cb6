import errno
import json
import os
import signal
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ctrldesign import examples
from ctrldesign.cli import app

SPEC = """\
[plant]
kind = "spacecraft"
inertia = "[4, 6, 5] kg m^2"

[plant.wheels]
layout = "orthogonal"
max_torque = "0.2 N m"

[controllers.c]
method = "pd"
sample_time = "0.5 s"

[scenarios.hold]
duration = "10 s"
initial.attitude = { roll = "0 deg" }

[[requirements]]
metric = "final_error"
max = "1 deg"
"""
QUICKLY = ["--no-report", "--jobs", "1"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*words, spec=SPEC):
    Path("spec.toml").write_text(spec, encoding="utf-8")
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def run(spec=SPEC, out="out"):
    return command("run", "spec.toml", "--out", out, *QUICKLY, spec=spec)


def contents(folder="."):
    return {str(each): each.is_file() and each.read_bytes() for each in Path(folder).rglob("*")}


def refusal(spec):
    """What `check` and `run` both say, once each has ended with 2 and written nothing."""
    checked, ran = command("check", "spec.toml", spec=spec), run(spec)
    assert (checked.exit_code, ran.exit_code) == (2, 2)
    assert checked.stderr == ran.stderr
    assert not Path("out").exists()
    return ran.stderr


FAULTS = {
    "misspelt key": (("max_torque", "max_torqe"), ":7: plant.wheels.max_torqe: ", '"max_torque"?'),
    "wrong unit": (('"0.5 s"', '"0.5 kg"'), ":11: controllers.c.sample_time: ", "kind of unit"),
    "bare angle": (('"0 deg"', "20"), ":15: scenarios.hold.initial.attitude.roll: ", '"20 deg"'),
    "impossible inertia": (("4, 6, 5", "4, 16, 5"), ":3: plant.inertia: ", "no rigid body"),
    "missing wheel": (
        ('"10 s"', '"10 s"\nfailed_wheels = [4]'),
        ":15: scenarios.hold.failed_wheels: ",
        "no wheel 4",
    ),
    "unknown metric": (("final_error", "final_eror"), ":18: requirements[1].metric: ", "Did you"),
    "missing table": (("inertia =", 'modes = "m.csv"\ninertia ='), ":3: plant.modes: ", "m.csv"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_file_line_key_and_cause(fault):
    change, place, cause = FAULTS[fault]
    (message,) = refusal(SPEC.replace(*change)).splitlines()
    assert message.startswith(f"spec.toml{place}")
    assert cause in message


def test_all_faults_are_named_at_once_in_the_files_order():
    spec = SPEC
    for fault in ["wrong unit", "bare angle", "unknown metric"]:
        spec = spec.replace(*FAULTS[fault][0])
    assert [each.split(":")[1] for each in refusal(spec).splitlines()] == ["11", "15", "18"]


def test_a_fault_in_a_table_is_named_with_the_tables_own_line():
    Path("m.csv").write_text("frequency [Hz],coupling_x,coupling_y,coupling_z\n\n1,0,x,0\n")
    assert refusal(SPEC.replace(*FAULTS["missing table"][0])).startswith("m.csv:3: plant.modes: ")


def wheels(count):
    return SPEC.replace('layout = "orthogonal"', f"axes = {[[1, k, k * k] for k in range(count)]}")


def linear(states):
    return f'[plant]\nkind = "linear"\nA = {[[0]] * states}\nB = [1]\n'


def many_inputs(count, method, more=""):
    plant = f'[plant]\nkind = "linear"\nA = [[-1]]\nB = {[[1] * count]}\n{more}\n'
    return f'{plant}[controllers.c]\nmethod = "{method}"\nsample_time = 1\n'


MODE = '[[plant.modes]]\nfrequency = "1 Hz"\ncoupling = [0, 0, 0.01]\n'
EVERY_SET = "".join(f"[scenarios.s{k}]\nduration = 1\nfailure_counts = [8]\n" for k in range(9))
PAST_A_LIMIT = {
    "file": (SPEC + "#" * 2_000_001, "limit of 2 MB"),
    "brackets": (SPEC + "x = " + "[" * 1000 + "]" * 1000, "x: nested more than 32"),
    "dots": (SPEC + "a." * 5000 + "a = 1", "nested more than 32"),
    "quoted brackets": (SPEC.replace("[4, 6, 5]", "[" * 1000 + "4" + "]" * 1000), "plant.inertia"),
    "formula": (
        SPEC.replace('"10 s"', f'"10 s"\ndisturbance = [0, 0, "{"(" * 1000}t{")" * 1000}"]'),
        "disturbance[3]: at character 33: nested",
    ),
    "power": (SPEC.replace("m^2", "m**9**9**9"), "plant.inertia: cannot read the unit"),
    "magnitude": (SPEC.replace("0.2 N", "1e99 N"), "max_torque: the value must be finite"),
    "digits": (SPEC.replace('"10 s"', "9" * 5000), "spec.toml:"),
    "samples": (SPEC.replace('"10 s"', '"1e12 s"'), "scenarios.hold.duration: this is 2e+12"),
    "horizon": (SPEC.replace('"pd"', '"nmpc"\nhorizon = 1000000'), "horizon: the value must be"),
    "states": (linear(1001), "plant.A: a matrix has from 1 to 1000"),
    "wheels": (wheels(17), "at most 16 wheels"),
    "modes": (SPEC + MODE * 201, "plant.modes: "),
    "runs": (wheels(16) + EVERY_SET, "over 100000 runs"),
    "kept histories": (
        SPEC.replace(
            '"10 s"', '"1e5 s"\ndispersion = { runs = 300, inertia = 0.1, keep_histories = true }'
        ),
        "hold.dispersion.keep_histories: the study's histories would take",
    ),
    "long runs": (
        wheels(8).replace('"10 s"', '"5e5 s"\nfailure_counts = [2]'),
        "hold.duration: the study's histories would take",
    ),
    "all samples": (
        SPEC.replace('"10 s"', '"1e5 s"\ndispersion = { runs = 90000, inertia = 0.1 }'),
        "scenarios.hold: the study has 1.8e+10 samples",
    ),
    "delayed commands": (many_inputs(21, "lqr", "delays.u1 = 500"), "over the limit of 10000"),
    "predicted inputs": (many_inputs(101, "nmpc"), "c.method: nmpc takes at most 100 inputs"),
    "tables": (SPEC + "".join(f"[scenarios.s{k}]\nduration = 1\n" for k in range(200)), "200"),
    "ranges": (SPEC + "[tune.c]\n" + "".join(f"k{k} = [0, 1]\n" for k in range(101)), "tune.c: "),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_a_spec_past_a_limit_is_refused_with_its_key(limit):
    spec, message = PAST_A_LIMIT[limit]
    assert message in refusal(spec)


@pytest.mark.parametrize(("count", "limit"), [(1_200_000, "1100000 cells"), (2001, "2000 columns")])
def test_a_table_past_a_limit_is_refused(count, limit):
    Path("m.csv").write_text("0," * count)
    assert f"limit of {limit}" in refusal(SPEC.replace(*FAULTS["missing table"][0]))


def test_the_exit_code_tells_a_pass_from_a_failure():
    assert run().exit_code == 0
    assert run(SPEC.replace('max = "1 deg"', 'min = "1 deg"')).exit_code == 1
    assert json.loads(Path("out/results.json").read_bytes())["passed"] is False


def test_one_run_of_a_campaign_is_replayed_into_a_folder_of_its_own():
    spec = SPEC.replace('"10 s"', '"10 s"\ndispersion = { runs = 3, inertia = "10 %" }')
    flown = {}
    for folder, more in [("spec", []), ("spec-replay", ["--replay", "2"])]:
        assert command("run", "spec.toml", *QUICKLY, *more, spec=spec).exit_code == 0
        runs = json.loads(Path("reports", folder, "results.json").read_bytes())["runs"]
        flown[folder] = [run["draws"] for run in runs]
    assert flown["spec-replay"] == flown["spec"][1:2] != flown["spec"][:1]


def test_a_second_run_removes_its_own_old_files_and_no_others():
    run()
    for mine in ["out/notes.txt", "out/runs/mine.csv"]:
        Path(mine).write_text("mine")
    run(SPEC.replace("scenarios.hold", "scenarios.stay"))
    assert sorted(each.name for each in Path("out/runs").iterdir()) == ["c-stay.csv", "mine.csv"]
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["results.json", "runs/c-hold.csv", "controllers/c.ctrl"])
@pytest.mark.parametrize("ran_before", [False, True])
def test_a_users_file_with_one_of_our_names_is_never_replaced(name, ran_before):
    if ran_before:
        run()
    Path("out", name).parent.mkdir(parents=True, exist_ok=True)
    Path("out", name).write_text("mine")
    before, result = contents("out"), run()
    assert (result.exit_code, contents("out")) == (2, before)
    assert f"{Path('out', name)}: " in result.stderr
    assert ("Designing" in result.stderr) == (name != "results.json")


def test_an_old_file_that_the_user_has_changed_is_not_removed():
    run()
    Path("out/runs/c-hold.csv").write_text("mine")
    assert run(SPEC.replace("scenarios.hold", "scenarios.stay")).exit_code == 0
    assert Path("out/runs/c-hold.csv").read_text() == "mine"


def test_a_folder_that_the_first_release_wrote_is_run_into_again():
    names = ["controllers/c.ctrl", "runs/c-old.csv", "results.json"]
    for name in [*names, "../outside.txt"]:
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text("old")
    Path("out/.ctrldesign-results.json").write_text(json.dumps([*names, "../outside.txt", "\0"]))
    assert run().exit_code == 0
    assert [each.name for each in Path("out/runs").iterdir()] == ["c-hold.csv"]
    assert json.loads(Path("out/results.json").read_bytes())["passed"]
    assert Path("outside.txt").exists()


def test_ephemerides_are_written_on_request_and_a_bad_request_costs_no_work():
    def asked(epoch, spec=SPEC):
        return command("run", "spec.toml", "--out", "out", *QUICKLY, "--aem", epoch, spec=spec)

    no_attitude = many_inputs(1, "lqr") + "[scenarios.s]\nduration = 1\n"
    for refused in (asked("noon"), asked("2030-01-31T12:00:00", no_attitude)):
        assert (refused.exit_code, refused.stderr[:5]) == (2, "aem: ")
    assert asked("2030-01-31T12:00:00").exit_code == 0
    assert "STOP_TIME = 2030-01-31T12:00:10" in Path("out/runs/c-hold.aem").read_text()


def no_memory():
    raise MemoryError


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts background jobs with Ctrl-C ignored, and the tests may be one."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def on_call(monkeypatch, method, count, mishap):
    """Only the calls on the output's files count, and not those on the cache's."""
    real, calls = getattr(Path, method), iter(range(1, 10**6))

    def troubled(path, *arguments, **named):
        is_output = path.parts[0] == "out" and arguments[:1] != ("rb",)
        if is_output and next(calls) == count:
            mishap()
        return real(path, *arguments, **named)

    monkeypatch.setattr(Path, method, troubled)


@pytest.mark.parametrize(
    ("method", "count", "mishap", "code", "message"),
    [
        ("open", 3, full_disk, 2, "out: cannot write here (No space left on device)"),
        ("replace", 6, full_disk, 2, "What was there before is unchanged"),
        ("open", 3, no_memory, 2, "ran out of memory"),
        ("open", 3, ctrl_c, 130, "Interrupted"),
    ],
)
def test_a_mishap_leaves_the_earlier_output_whole(
    monkeypatch, method, count, mishap, code, message
):
    run()
    before = contents("out")
    on_call(monkeypatch, method, count, mishap)
    result = run(SPEC.replace("10 s", "12 s"))
    assert (result.exit_code, message in result.stderr) == (code, True)
    assert contents("out") == before


def test_an_interruption_amid_the_renames_waits_until_the_new_output_is_whole(monkeypatch):
    run()
    on_call(monkeypatch, "replace", 2, ctrl_c)
    assert run(SPEC.replace("scenarios.hold", "scenarios.stay")).exit_code == 130
    (flown,) = json.loads(Path("out/results.json").read_bytes())["runs"]
    assert [str(each) for each in Path("out/runs").iterdir()] == [str(Path("out", flown["file"]))]
    assert flown["scenario"] == "stay"


def test_a_folder_that_cannot_be_made_is_refused_before_any_work():
    Path("taken").write_text("mine")
    result = run(out="taken/out")
    assert (result.exit_code, "Designing" in result.stderr) == (2, False)
    assert "cannot write here" in result.stderr


def test_a_read_only_folder_is_refused_and_left_whole():
    run()
    before = contents("out")
    Path("out").chmod(0o555)
    if os.access("out", os.W_OK):
        pytest.skip("this user can write anywhere")
    result = run()
    Path("out").chmod(0o755)
    assert (result.exit_code, "Permission denied" in result.stderr) == (2, True)
    assert contents("out") == before


@pytest.mark.parametrize("name", examples.titles())
def test_every_listed_example_is_copied_with_its_tables_and_is_valid(name):
    assert name in command("new").stdout
    assert command("new", name, "mine/study.toml").exit_code == 0
    assert command("check", "mine/study.toml").exit_code == 0


def test_new_names_the_command_that_an_example_is_written_for():
    assert "Next: ctrldesign sweep " in command("new", "pyramid_trade").stdout
    assert "Next: ctrldesign run " in command("new", "reactor").stdout


def test_new_overwrites_nothing():
    Path("wheel_failures.toml").write_text("mine")
    assert command("new", "wheel_failures").exit_code == 2
    assert Path("wheel_failures.toml").read_text() == "mine"
    assert 'Did you mean "reactor"' in command("new", "raector").stderr
