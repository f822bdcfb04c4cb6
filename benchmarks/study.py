"""Time and memory of the whole wheel-failure study, from the command line."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ctrldesign.examples import FOLDER


def measured(spec, *flags, **environment):
    """The wall time in s, and the peak memory in MB of the one process or its largest worker."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "ctrldesign",
            "run",
            spec,
            "--out",
            Path(out, "out"),
            *flags,
        ]
        begun = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, env=os.environ | environment, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{spec} did not pass")
    return time.perf_counter() - begun, usage.ru_maxrss / 1024


def main():
    with tempfile.TemporaryDirectory() as cache:
        for label, more in [
            ("empty cache", {}),
            ("warm cache", {}),
            ("no compiler", {"CTRLDESIGN_CC": "none", "CTRLDESIGN_CACHE": f"{cache}/other"}),
        ]:
            seconds, memory = measured(
                FOLDER / "wheel_failures.toml", **{"CTRLDESIGN_CACHE": cache} | more
            )
            print(f"wheel_failures, {label}: {seconds:.0f} s, {memory:.0f} MB a process")


if __name__ == "__main__":
    main()
