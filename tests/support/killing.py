"""Work done in a forked process that really dies, by SIGKILL, at one of its file operations."""

import os
import signal
import sys
import traceback
import warnings
from pathlib import Path

import pytest

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, with BLAS loaded")
_CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.truncate", "fcntl.flock"}


def forked(work):
    """Starts `work`, and gives the function that waits for its exit code."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return lambda: os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def killed_at(operation, work):
    """Whether `work` came as far as this operation. Writing a file is two: creating and filling."""
    left = operation

    def count(before_dying=lambda: None):
        nonlocal left
        left -= 1
        if left == 0:
            before_dying()
            os.kill(os.getpid(), signal.SIGKILL)

    def hook(event, arguments):
        if event in _CHANGES:
            count()
        elif event == "open" and arguments[2] & os.O_CREAT and not isinstance(arguments[0], int):
            count()
            count(Path(arguments[0]).touch)

    def audited():
        sys.dont_write_bytecode = True
        sys.addaudithook(hook)
        work()

    code = forked(audited)()
    assert code in (0, -signal.SIGKILL)
    return code != 0


def tree(folder):
    """Every file's content, and None for every folder."""
    return {
        each.relative_to(folder).as_posix(): each.read_bytes() if each.is_file() else None
        for each in Path(folder).rglob("*")
    }
