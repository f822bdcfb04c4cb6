import hashlib
import json
import os
import shutil
import tempfile
from itertools import count
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.export.folder import replace_files, restore
from ctrldesign.scratch import scratch_folder
from tests.support.killing import forked, killed_at, needs_fork, tree

pytestmark = needs_fork
OUT = Path("out")
OLD = {"runs/a.csv": b"old a", "runs/same.csv": b"same", "results.json": b"1", "report.pdf": b"old"}
NEW = {"runs/same.csv": b"same", "more/b.csv": b"new b", "results.json": b"2", "report.pdf": b"new"}
SPEC = """\
plant = { kind = "linear", A = [[-1.0]], B = [[1.0]], C = [[1.0]] }
controllers.NAME = { method = "lqr", sample_time = 0.5 }
scenarios.NAME = { duration = 2 }
requirements = [{ metric = "final_error", max = 1 }]
sweep."controllers.NAME.sample_time" = [0.25, 0.5]
"""


@pytest.fixture(autouse=True)
def _in_folders_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("CTRLDESIGN_CACHE", str(tmp_path / "cache"))


def write(files, kind="results"):
    replace_files(OUT, files.items(), kind)


def plant(contents, folder=OUT):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, content in contents.items():
        if content is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        else:
            (folder / name).mkdir(parents=True, exist_ok=True)


def before_and_after(earlier, later):
    """The folder after each of two writers, with files of the user's in it."""
    plant({"notes.txt": b"mine", "runs/mine.csv": b"mine"})
    earlier()
    before = tree(OUT)
    later()
    return before, tree(OUT)


def kills(start, work):
    """Leaves the folder as a kill at each operation in turn does."""
    for operation in count(1):
        plant(start)
        if not killed_at(operation, work):
            return
        yield operation


@pytest.mark.parametrize(
    "earlier",
    [
        lambda: write(OLD),
        pytest.param(lambda: None, marks=pytest.mark.slow),
        pytest.param(lambda: write({"report.pdf": b"swept"}, "sweep"), marks=pytest.mark.slow),
    ],
)
def test_a_kill_at_any_file_operation_leaves_one_whole_output_to_restore(earlier):
    before, after = before_and_after(earlier, lambda: write(NEW))
    outcomes = []
    for _ in kills(before, lambda: write(NEW)):
        left = tree(OUT)
        if "results.json" in left:
            named = OLD if left["results.json"] == b"1" else NEW
            assert all(left[name] == named[name] for name in named if "/" in name)
        restore(OUT)
        outcomes.append([before, after].index(tree(OUT)))
        plant(left)
        write(NEW)
        assert tree(OUT) == after
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {0, 1}


@pytest.mark.slow
def test_restoring_can_itself_be_killed_at_any_file_operation():
    before, after = before_and_after(lambda: write(OLD), lambda: write(NEW))
    tried = 0
    for _ in kills(before, lambda: write(NEW)):
        if Path(OUT, ".ctrldesign-swap/old").exists():
            for _ in kills(tree(OUT), lambda: restore(OUT)):
                restore(OUT)
                assert tree(OUT) in (before, after)
                tried += 1
    assert tried > 100


def test_what_the_user_writes_after_a_kill_is_kept_by_the_restoring(caplog):
    before, _ = before_and_after(lambda: write(OLD), lambda: write(NEW))
    next(n for n in kills(before, lambda: write(NEW)) if Path(OUT, "more/b.csv").exists())
    for name in ["more/b.csv", "report.pdf"]:  # one that has come in, and one that has gone out
        Path(OUT, name).write_bytes(b"mine")
    restore(OUT)
    assert tree(OUT) == before | {"more": None, "more/b.csv": b"mine", "report.pdf": b"mine"}
    (not_restored,) = [each for each in caplog.messages if "not restored" in each]
    assert "report.pdf" in not_restored


def test_a_journal_cannot_name_a_file_outside_its_folder():
    Path("outside").write_bytes(b"mine")
    names = ["../outside", str(Path("outside").absolute())]
    incoming = dict.fromkeys(names, hashlib.sha256(b"mine").hexdigest())
    journal = {"incoming": incoming, "outgoing": [], "new_folders": ["../temporary"]}
    plant({".ctrldesign-swap/journal.json": json.dumps(journal).encode()})
    restore(OUT)
    assert (tree(OUT), Path("outside").exists(), Path("temporary").exists()) == ({}, True, True)


def test_commands_that_share_a_folder_leave_the_whole_output_of_one():
    def outputs(writer):
        return {f"runs/{writer}.csv": b"run", "results.json": writer.encode()}

    def again_and_again(writer):
        return lambda: [write(outputs(writer)) for _ in range(15)]

    plant({})
    waits = [forked(again_and_again(writer)) for writer in "abc"]
    assert [wait() for wait in waits] == [0, 0, 0]
    files = {name: content for name, content in tree(OUT).items() if content}
    assert json.loads(files.pop(".ctrldesign-results.json")).keys() == files.keys()
    assert files == outputs(files["results.json"].decode())


@pytest.mark.parametrize("staging", [".partial-" + 32 * "a", ".partial-x_81kq2z"])
def test_the_renames_of_an_earlier_release_are_finished_wherever_it_was_killed(staging):
    before, after = before_and_after(lambda: write(OLD), lambda: write(NEW))
    listing = ".ctrldesign-results.json"
    moves = [(name, f"{staging}/old{index}") for index, name in enumerate([*OLD, listing])]
    moves += [(f"{staging}/new/{name}", name) for name in [*NEW, listing]]
    for done in range(len(moves) + 1):
        plant(before | {f"{staging}/new/{name}": after[name] for name in [*NEW, listing]})
        for source, destination in moves[:done]:
            (OUT / destination).parent.mkdir(exist_ok=True)
            (OUT / source).replace(OUT / destination)
        restore(OUT)
        assert tree(OUT) == (after if done else before)


def test_an_earlier_release_that_had_moved_nothing_leaves_another_command_s_report_in_place():
    before, after = before_and_after(
        lambda: write({"report.pdf": b"s"}, "sweep"), lambda: write(NEW)
    )
    plant(before | {f".partial-{32 * 'a'}/new/{name}": each for name, each in after.items()})
    restore(OUT)
    assert tree(OUT) == before


def test_what_an_earlier_release_abandoned_does_not_replace_later_output():
    before, after = before_and_after(lambda: write(OLD), lambda: write(NEW))
    staging = ".partial-" + 32 * "a"
    abandoned = {f"{staging}/new/{name}": content for name, content in before.items()}
    plant(after | abandoned | {f"{staging}/old0": b"older"})
    os.utime(OUT / staging / "new/.ctrldesign-results.json", (0, 0))
    restore(OUT)
    assert tree(OUT) == after


def test_a_users_folder_with_a_name_like_ours_is_left_alone():
    plant({".partial-analysis/notes.txt": b"mine", ".partial-x/new/a": b"mine"})
    before = tree(OUT)
    restore(OUT)
    assert tree(OUT) == before


def test_a_killed_process_s_temporary_folder_is_removed_and_a_living_one_s_is_not():
    def work():
        with scratch_folder() as scratch:
            (scratch / "file").write_bytes(b"unfinished")

    with scratch_folder() as living:
        own = tree("temporary")
        for _ in kills({}, work):
            work()
            assert tree("temporary") == own
        assert living.is_dir()
    assert tree("temporary") == {}


def command(name, *words, code=0):
    Path("spec.toml").write_text(SPEC.replace("NAME", name))
    result = CliRunner().invoke(app, [words[0], "spec.toml", *words[1:], "--out", "out"])
    assert result.exit_code == code, result.output


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "run --no-report --jobs 1",
        "sweep --no-report --jobs 1",
        "export NAME",
        "export NAME --mat",
    ],
)
def test_a_command_killed_at_each_of_its_file_operations_loses_no_output(words):
    def named(name, code=0):
        return lambda: command(name, *words.replace("NAME", name).split(), code=code)

    def whole():
        """Each listed file is checked against its digest, since some hold times."""
        found = tree(OUT)
        (listed,) = (json.loads(each.read_bytes()) for each in OUT.glob(".ctrldesign-*.json"))
        assert {name: hashlib.sha256(found[name]).hexdigest() for name in listed} == listed
        return sorted(found), any(b"later" in found[name] + name.encode() for name in listed)

    before, _ = before_and_after(named("earlier"), named("later"))
    new = whole()
    plant(before)
    old, outcomes = whole(), set()
    shutil.rmtree("cache")
    for _ in kills(before, named("later")):
        named("=", code=2)()
        outcomes.add([old, new].index(whole()))
        shutil.rmtree("cache", ignore_errors=True)  # so that each run does the same operations
    assert outcomes == {0, 1}
    assert whole() == new
    assert tree("temporary") == {}


@pytest.mark.slow
def test_a_run_resumes_from_the_cache_and_checkpoint_that_a_kill_at_any_operation_left():
    def run():
        command("c", "run", "--no-report", "--jobs", "1")

    def histories():
        return {name: content for name, content in tree(OUT).items() if name.endswith(".csv")}

    run()
    expected = histories()
    shutil.rmtree("cache")
    for _ in kills({}, run):
        run()
        assert histories() == expected
        assert not list(Path("cache/progress").glob("*.entry"))
        shutil.rmtree("cache")


def test_a_killed_save_leaves_a_whole_controller_and_the_next_removes_its_litter():
    saved = {}
    for name, period in [("old", "0.5"), ("new", "0.1")]:
        Path("spec.toml").write_text(SPEC.replace("NAME", "c").replace("0.5 }", period + " }"))
        controller = ctrldesign.load("spec.toml").design("c")
        controller.save(name)
        saved[name] = Path(name).read_bytes()
    seen = set()
    for _ in kills({"c.ctrl": saved["old"]}, lambda: controller.save(OUT / "c.ctrl")):
        seen.add(tree(OUT)["c.ctrl"])
        controller.save(OUT / "c.ctrl")
        assert tree(OUT) == {"c.ctrl": saved["new"]}
    assert seen == set(saved.values())
