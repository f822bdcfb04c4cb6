"""Child processes that end when their parent does, even if it is killed.

Each has a watcher, which is this file run as a program. A thread within the child would not do:
it waits while compiled code holds the interpreter's lock, and a compiler has none of ours.
"""

from __future__ import annotations

import atexit
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_POLL_SECONDS = 0.1


def end_with(parent: int) -> None:
    """For a worker as it starts: it and its children are killed once `parent` has ended."""
    until_exit = ExitStack()
    until_exit.enter_context(_watched(parent, os.getpid()))
    atexit.register(until_exit.close)


def run_child(command: Sequence[str], scratch: Path, seconds: float) -> None:
    """As `subprocess.run` with `check`, but it and its children end with this process.

    Its temporary files go into `scratch`, since it cannot remove them when it is killed.
    """
    environment = os.environ | dict.fromkeys(["TMPDIR", "TMP", "TEMP"], str(scratch))
    with (
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment
        ) as child,
        _watched(os.getpid(), child.pid),
    ):
        try:
            output, errors = child.communicate(timeout=seconds)
        finally:
            if child.poll() is None:
                _kill_tree(child.pid)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command, output, errors)


@contextmanager
def _watched(parent: int, child: int) -> Iterator[None]:
    command = [sys.executable, "-P", __file__, str(parent), str(child)]
    nothing = subprocess.DEVNULL
    with ExitStack() as stack:
        with suppress(OSError):  # without a watcher the work is still done
            watcher = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
            stack.callback(watcher.wait)
            stack.callback(watcher.kill)
        yield


def _watch(parent: int, child: int) -> None:
    import psutil

    def lives(process: psutil.Process) -> bool:
        with suppress(psutil.NoSuchProcess):  # `is_running` knows if the number was given anew
            return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return False

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group
    watched = psutil.Process(child)
    with suppress(psutil.NoSuchProcess):
        both = [psutil.Process(parent), watched]
        while all(map(lives, both)):
            time.sleep(_POLL_SECONDS)
    if lives(watched):
        _kill_tree(child)


def _kill_tree(root: int) -> None:
    import psutil

    if root != os.getpid():  # a worker's watcher is its child
        with suppress(psutil.Error):
            process = psutil.Process(root)
            process.suspend()  # so that it starts no more children
            try:
                for each in process.children():
                    _kill_tree(each.pid)
            finally:
                process.kill()


if __name__ == "__main__":
    _watch(*map(int, sys.argv[1:]))
