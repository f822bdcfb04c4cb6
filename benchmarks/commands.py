"""Whole commands, from a cold and a warm cache and at large sizes, in yardsticks.

A yardstick is the processor time that a fresh Python takes to import the libraries below. It is
measured beside each command. A command's time is that of it and its children, the compiler too.

    python -m benchmarks.commands [NAME ...]
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import tomlkit

from benchmarks import large_specs

LIBRARIES = (
    "numpy, scipy.linalg, scipy.spatial.transform, casadi, pydantic, pint, matplotlib.figure"
)
# Each with its size, and its goal in yardsticks.
LARGE = {
    "timeline": (200, 30),
    "day": (86_400, 24),
    "modes": (200, 30),
    "margin": (50, 40),
    "order": (400, 20),
}


class Cost(NamedTuple):
    time: float
    megabytes: float


class Bench:
    """An installed package has its bytecode, so that is kept here whatever the environment says."""

    def __init__(self, folder):
        self.folder, self._count = folder, 0
        self._environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
        for name in ("PYTHONDONTWRITEBYTECODE", "OPENBLAS_NUM_THREADS"):
            self._environment.pop(name, None)
        self.empty_the_cache()

    def empty_the_cache(self):
        self._count += 1
        self._environment["CTRLDESIGN_CACHE"] = str(self.folder / f"cache{self._count}")

    def command(self, verb, spec):
        (path := self.folder / "spec.toml").write_text(tomlkit.dumps(spec))
        flags = ["--jobs", "1", "--out", self.folder / "out"] if verb == "run" else []
        yardsticks = [self._cost("-c", f"import {LIBRARIES}").time for _ in range(2)]
        cost = self._cost("-m", "ctrldesign", verb, path, *flags)
        yardsticks += [self._cost("-c", f"import {LIBRARIES}").time for _ in range(2)]
        self.yardstick = statistics.median(yardsticks)
        return cost._replace(time=cost.time / self.yardstick)

    def cold(self, spec):
        self.empty_the_cache()
        return self.command("run", spec)

    def _cost(self, *words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([sys.executable, *words], env=self._environment, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{words} did not pass")
        return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000)


def everyday(bench):
    yield "slew, from a cold cache", bench.cold(large_specs.slew()), 10
    yield "the same again", bench.command("run", large_specs.slew()), 4
    yield "with a new limit", bench.command("run", large_specs.slew(limit=150)), 4
    weights = {"attitude": 3000, "rate": 20_000, "torque": 2}
    yield "with new weights", bench.command("run", large_specs.slew(weights=weights)), 4.5
    yield "check", bench.command("check", large_specs.slew()), 1.3


def main(names):
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        bench.cold(large_specs.margin(bench.folder, 1))  # for the bytecode
        for label, cost, goal in everyday(bench) if "slew" in names else ():
            print(f"{label}: {cost.time:.2f} (goal {goal}), {cost.megabytes:.0f} MB", flush=True)
        for name in (each for each in LARGE if each in names):
            (size, goal), write = LARGE[name], getattr(large_specs, name)
            tenth, whole = (bench.cold(write(bench.folder, each)) for each in (size // 10, size))
            time, memory = (math.log10(a / b) for a, b in zip(whole, tenth, strict=True))
            print(
                f"{name}: {whole.time:.1f} (goal {goal}), {whole.megabytes:.0f} MB. "
                f"At a tenth {tenth.time:.1f}, {tenth.megabytes:.0f} MB. "
                f"Exponents {time:.2f} and {memory:.2f}. A yardstick is {bench.yardstick:.2f} s.",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["slew", *LARGE])
