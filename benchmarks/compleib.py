"""`hinfsyn` beside `control.hinfsyn` on the COMPleib plants.

    python -m benchmarks.compleib FOLDER [--methods auto lmi control] [--disguises N] [--only NAME ...]

FOLDER holds one NAME.json for each plant, with A, B1, B2, C1, C2, D11, D12 and D21 as lists of rows,
and reference.csv with the columns `name` and `reference_gamma` (empty where none is known).
"""

import argparse
import csv
import json
import math
import multiprocessing
import statistics
import time
from dataclasses import dataclass, replace
from pathlib import Path

import control
import numpy as np
import slycot  # noqa: F401  (loaded once, and not in each timed subprocess)

import ctrldesign

NEAR_REFERENCE, TRUE_TO = 0.02, 0.005


@dataclass(frozen=True)
class Case:
    plant: control.StateSpace
    measurements: int
    controls: int
    reference: float


@dataclass(frozen=True)
class Outcome:
    verdict: str
    gamma: float = math.nan
    seconds: float = math.nan


def read(path, reference):
    data = json.loads(path.read_text())
    a, b1, b2, c1, c2, d11, d12, d21 = (
        np.array(data[key], dtype=float)
        for key in ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21")
    )
    d22 = np.zeros((len(c2), b2.shape[1]))
    through = np.block([[d11, d12], [d21, d22]])
    plant = control.ss(a, np.hstack([b1, b2]), np.vstack([c1, c2]), through)
    return Case(plant, *d22.shape, reference)


def disguised(case, seed):
    """States rescaled by up to 100 either way and rotated; time and signals rescaled by up to 10."""
    random, (a, b, c, d) = np.random.default_rng(seed), control.ssdata(case.plant)
    turn = np.linalg.qr(random.normal(size=a.shape))[0]
    units = np.diag(10 ** random.uniform(-2, 2, len(a)))
    change = turn @ units if seed % 2 else units @ turn
    back = np.linalg.inv(change)
    rate, w, z = 10 ** random.uniform(-1, 1, 3)
    inputs, outputs = np.full(b.shape[1], w), np.full((len(c), 1), z)
    inputs[-case.controls :] = 10 ** random.uniform(-1, 1, case.controls)
    outputs[-case.measurements :, 0] = 10 ** random.uniform(-1, 1, case.measurements)
    plant = control.ss(
        rate * change @ a @ back,
        rate * change @ b * inputs,
        outputs * c @ back,
        outputs * d * inputs,
    )
    return Case(plant, case.measurements, case.controls, case.reference * w * z)


def true_norm(loop):
    """By SLICOT and by a sweep, neither of which is the norm that `hinfsyn` reports."""
    poles = loop.poles()
    if poles.real.max() >= 0:
        return math.inf
    spread = np.geomspace(abs(poles).min() / 10, abs(poles).max() * 10, 300)
    points = 1j * np.concatenate([[0], spread, abs(poles.imag)])
    shifted = points[:, None, None] * np.eye(loop.nstates) - loop.A
    gains = np.linalg.norm(loop.C @ np.linalg.solve(shifted, loop.B) + loop.D, 2, axis=(1, 2))
    return max(gains.max(), control.linfnorm(loop)[0])


def judged(case, method):
    sizes, start = (case.measurements, case.controls), time.process_time()
    try:
        if method == "control":
            controller, _, gamma, _ = control.hinfsyn(case.plant, *sizes)
        else:
            design = ctrldesign.hinfsyn(case.plant, *sizes, method)
            controller, gamma = design.K, design.gamma
    except Exception as error:  # slycot's wrapper raises a class that cannot be imported
        if method != "control" and not isinstance(error, ctrldesign.Error):
            raise
        return Outcome("refused")
    seconds = time.process_time() - start
    norm = true_norm(case.plant.lft(controller, case.controls, case.measurements))
    if not math.isclose(gamma, norm, rel_tol=TRUE_TO):
        return Outcome("untrue", gamma, seconds)
    far = abs(gamma / case.reference - 1) > NEAR_REFERENCE
    return Outcome("far" if far else "right", gamma, seconds)


def rebuilt_and_judged(plain, method):
    return judged(replace(plain, plant=control.ss(*plain.plant)), method)


def within(limit, case, method):
    """In a process of its own, since Fortran that never returns cannot be interrupted."""
    plain = replace(case, plant=control.ssdata(case.plant))  # a StateSpace cannot be sent
    with multiprocessing.Pool(1) as pool:
        try:
            return pool.apply_async(rebuilt_and_judged, (plain, method)).get(limit)
        except multiprocessing.TimeoutError:
            return Outcome("no answer")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    methods = ["auto", "riccati", "lmi", "control"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=["auto", "lmi", "control"])
    parser.add_argument("--disguises", type=int, default=0, help="changes of units of each plant")
    parser.add_argument("--only", nargs="+", help="names of plants")
    parser.add_argument("--limit", type=float, default=10, help="seconds for control.hinfsyn")
    options = parser.parse_args()
    with (options.folder / "reference.csv").open() as table:
        references = {
            r["name"]: float(r["reference_gamma"] or "nan") for r in csv.DictReader(table)
        }

    print(f"{'plant':8}{'states':>6}{'reference':>11}", *(f"{m:>30}" for m in options.methods))
    outcomes = {}
    for index, name in enumerate(options.only or references):
        plain = read(options.folder / f"{name}.json", references[name])
        seeds = range(index * options.disguises, (index + 1) * options.disguises)
        for case in [disguised(plain, seed) for seed in seeds] or [plain]:
            print(f"{name:8}{case.plant.nstates:6}{case.reference:11.5g}", end="")
            for method in options.methods:
                o = (
                    within(options.limit, case, method)
                    if method == "control"
                    else judged(case, method)
                )
                outcomes.setdefault((method, math.isfinite(case.reference)), []).append(o)
                print(f" {o.verdict:>10}{o.gamma:11.5g}{o.seconds:7.2f} s", end="")
            print(flush=True)
    for (method, known), found in sorted(outcomes.items()):
        verdicts = [o.verdict for o in found]
        counts = ", ".join(f"{verdicts.count(v)} {v}" for v in sorted(set(verdicts)))
        seconds = [o.seconds for o in found if math.isfinite(o.seconds)] or [math.nan]
        print(
            f"{method}, {'with' if known else 'without'} a reference: {counts}; "
            f"CPU median {statistics.median(seconds):.2f} s, longest {max(seconds):.1f} s"
        )


if __name__ == "__main__":
    main()
