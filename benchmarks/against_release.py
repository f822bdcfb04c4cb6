"""The NMPC step's time and the flight code's size, as ratios to those of an earlier commit.

    python -m benchmarks.against_release [COMMIT]

Both sides take that commit's specs. It needs git and arm-none-eabi-gcc, and fails if a ratio is above 1.05.
"""

import io
import json
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE = "5242e62"
ALLOWED = 1.05
ROUNDS = 30  # the two sides take turns, so that a busy machine slows both
CORTEX = (
    "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -O2 -ffp-contract=off -fno-math-errno"
)
FLOWN = [("wheel_failures", "nmpc_plain"), ("wheel_failures", "nmpc"), ("campaign", "nmpc")]
EXPORTED = [("wheel_failures", "nmpc"), ("campaign", "nmpc")]

# It records one recovery, and then times its calls again for each line that it reads.
TIMER = """
import json, os, sys, time
import numpy as np
from scipy.spatial.transform import Rotation
import ctrldesign

if hasattr(os, "sched_setaffinity"):  # two cores of one machine can differ by a quarter
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
problem = ctrldesign.load(sys.argv[1])
plant, controller = problem.plant, problem.design(sys.argv[2])
state, readings = plant.rest_state.copy(), []
state[:4] = Rotation.from_euler("ZYX", [25, -15, 20], degrees=True).as_quat()
for _ in range(120):
    readings.append(state)
    state = plant.sampled(state, controller(0.0, state), controller.sample_time).full().ravel()
for _ in sys.stdin:
    controller.reset()
    times = []
    for y in readings:
        begun = time.perf_counter()
        controller(0.0, y)
        times.append(time.perf_counter() - begun)
    print(json.dumps(times), flush=True)
"""


def output(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, check=True).stdout


def step_times(trees, spec, name):
    """For each tree, in us: the median over the samples of each sample's least time."""
    command = [sys.executable, "-c", TIMER, spec, name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    timers = [subprocess.Popen(command, cwd=tree, **pipes) for tree in trees]

    def timed(timer):
        print(file=timer.stdin, flush=True)
        return json.loads(timer.stdout.readline())

    rounds = [[timed(timer) for timer in timers] for _ in range(ROUNDS)]
    for timer in timers:
        timer.communicate()
    return 1e6 * np.median(np.min(rounds, axis=0), axis=1)


def sizes(tree, spec, name):
    """Flash and RAM on a Cortex-M7, in kB."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, compiler = Path(scratch) / "c", ["arm-none-eabi-gcc", *CORTEX.split()]
        export = ["export", spec, name, "--out", folder]
        output(sys.executable, "-m", "ctrldesign", *export, cwd=tree)
        output(*compiler, "-c", *folder.glob("*.c"), cwd=folder)
        own = sorted(folder.glob("ctrl_*.o"))
        output(*compiler, "-nostdlib", "-r", *own, "-lm", "-lgcc", "-o", "all.elf", cwd=folder)
        _, counts = output("arm-none-eabi-size", "all.elf", cwd=folder).splitlines()
        symbols = output("arm-none-eabi-nm", "-S", "replay.o", cwd=folder).decode()
    code, data, zeroed = map(int, counts.split()[:3])
    controller = int(re.search(r"\w+ (\w+) b controller", symbols)[1], 16)
    return (code + data) / 1000, (controller + data + zeroed) / 1000


def main(commit=RELEASE):
    rows = {}
    with tempfile.TemporaryDirectory() as earlier:
        archive = output("git", "archive", commit, "ctrldesign", "problems", cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier)
        trees = [earlier, ROOT]
        specs = {path.stem: path for path in Path(earlier, "problems").glob("*.toml")}
        for study, name in FLOWN:
            rows[f"{study}, {name}: step, us"] = step_times(trees, specs[study], name)
        for study, name in EXPORTED:
            flash, memory = np.transpose([sizes(tree, specs[study], name) for tree in trees])
            rows |= {f"{study}, {name}: flash, kB": flash, f"{study}, {name}: RAM, kB": memory}
    print(f"{'':40} {commit:>9} {'this':>9} {'ratio':>7}")
    for label, (before, now) in rows.items():
        print(f"{label:40} {before:9.1f} {now:9.1f} {now / before:7.3f}")
    if over := [label for label, (before, now) in rows.items() if now > ALLOWED * before]:
        sys.exit(f"Over {ALLOWED} times the figure of {commit}: {'; '.join(over)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
