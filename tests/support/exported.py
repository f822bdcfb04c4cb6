"""Exported C, built and flown through `replay`."""

import os
import subprocess
from contextlib import contextmanager

import numpy as np
import tomlkit
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app

IDENTITY = [0, 0, 0, 1]
STRICT = "-std=c99 -pedantic -Wall -Wextra -Werror"
SANITIZED = f"{STRICT} -O1 -fsanitize=address,undefined -fno-sanitize-recover=all"


def export(folder, spec, name="c", *options):
    (folder / "spec.toml").write_text(tomlkit.dumps(spec), encoding="utf-8")
    words = ["export", str(folder / "spec.toml"), name, "--out", str(folder / "out")]
    return CliRunner().invoke(app, [*words, *options])


def built(folder, spec, flags=STRICT, name="c"):
    """The Python callable, once its C has built without a warning and passed `make check`."""
    result = export(folder, spec, name)
    assert result.exit_code == 0, result.output
    made = make(folder, f"CFLAGS={flags}", "all", "check")
    assert (made.returncode, made.stderr) == (0, "")
    return ctrldesign.load(folder / "spec.toml").design(name)


def make(folder, *words):
    environment = {key: value for key, value in os.environ.items() if "MAKE" not in key}
    command = ["make", "-j2", "-C", folder / "out", *words]
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def line(*parts):
    return " ".join(map(repr, np.hstack(parts).astype(float).tolist())) + "\n"


def replay(folder, text):
    return subprocess.run([folder / "out/replay"], input=text, capture_output=True, text=True)


class Replay:
    """The C behind the interface of the callable."""

    def __init__(self, process, sample_time, wheels):
        self._process, self.sample_time, self._wheels = process, sample_time, wheels

    def reset(self):
        self._process.stdin.write("reset\n")

    def __call__(self, t, y, target=None, health=None, target_rate=()):
        aim, working = (
            IDENTITY if target is None else target,
            [1] * self._wheels if health is None else health,
        )
        self._process.stdin.write(line(t, y, aim, working, target_rate))
        self._process.stdin.flush()
        return np.array(self._process.stdout.readline().split(), dtype=float)


@contextmanager
def replaying(folder, sample_time, wheels=4):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([folder / "out/replay"], text=True, **pipes) as process:
        flown = Replay(process, sample_time, wheels)
        yield flown
        flown.said = process.communicate()[1]
    assert process.returncode == 0, flown.said
