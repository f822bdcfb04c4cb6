import os
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from ctrldesign.orphans import run_child

PATIENCE = 60  # seconds, which only a failure uses up
# Each announces itself by a file, and then never ends. The match holds the interpreter's lock.
BUSY = """
import os, pathlib, re
def busy(number):
    pathlib.Path(f"{number}.started").touch()
    re.match("(a+)+b", "a" * 99)
"""
WORKERS = f"""{BUSY}
from ctrldesign.verification.execution.workers import side_by_side
list(side_by_side(busy, {{0: 0, 1: 1}}, jobs=2))
"""
COMPILER = f"""{BUSY}
import subprocess, sys, tempfile
if "-o" in sys.argv:
    tempfile.mkstemp()
    subprocess.Popen([sys.executable, __file__, "pass"])
    busy(0)
elif "pass" in sys.argv:
    busy(1)
"""
COMPILING = """
from ctrldesign.symbolic.native import portable_library
portable_library({"a.c": b""}, "a")
"""


def living(processes):
    found = []
    for each in processes:
        with suppress(psutil.NoSuchProcess):
            if each.is_running() and each.status() != psutil.STATUS_ZOMBIE:
                found.append(each)
    return found


def comes_true(condition):
    end = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)
    return condition()


@pytest.mark.slow
@pytest.mark.parametrize("program", [WORKERS, COMPILING], ids=["workers", "compiler"])
def test_no_process_or_temporary_file_outlives_a_killed_parent(program, tmp_path):
    (tmp_path / "cc.py").write_text(COMPILER)
    (temporary := tmp_path / "temporary").mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "CTRLDESIGN_CC": shlex.join([sys.executable, str(tmp_path / "cc.py")]),
        "TMPDIR": str(temporary),
        "JOBLIB_TEMP_FOLDER": str(temporary),
    }
    parent = psutil.Popen([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    started = comes_true(lambda: len(list(tmp_path.glob("*.started"))) == 2)
    descendants = parent.children(recursive=True)
    parent.kill()
    try:
        assert started
        assert len(descendants) >= 2
        assert comes_true(lambda: not living(descendants))
    finally:
        parent.wait()
        for each in living(descendants):
            each.kill()
    later = "from ctrldesign.scratch import scratch_folder\nwith scratch_folder(): pass"
    subprocess.run([sys.executable, "-c", later], env=environment, check=True)
    assert list(temporary.iterdir()) == []


def test_a_child_that_fails_or_takes_too_long_is_reported_as_subprocess_does(tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as failed:
        run_child([sys.executable, "-c", "raise SystemExit('bad')"], tmp_path, PATIENCE)
    assert (failed.value.returncode, failed.value.stderr.strip()) == (1, b"bad")
    with pytest.raises(subprocess.TimeoutExpired):
        run_child([sys.executable, "-c", "while True: pass"], tmp_path, 0.1)
