"""Loads, reduces, controls and verifies the 270-state model of a space station's component 1R.

    python -m benchmarks.space_station PATH/iss.mat

The data are from the SLICOT model-reduction benchmarks (Chahlaoui and Van Dooren, 2002).
"""

import argparse
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import ctrldesign
from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.synthesis.frequency_response import Response, sensitivity
from ctrldesign.synthesis.norms import hinf_norm

SAMPLE_TIME = 0.02
ORDER = 30


@contextmanager
def timed(stage):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"{stage}: {time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)")


def study(path, method):
    """A push of one second on every input, which the controller then damps."""
    data = loadmat(path)
    a, b, c = (data[key].toarray() for key in "ABC")
    controller = {"method": method, "sample_time": SAMPLE_TIME, "order": ORDER}
    push = {"duration": 60, "disturbance": ["exp(-t)"] * b.shape[1], "window": [40, 60]}
    plant = ctrldesign.Linear(A=a, B=b, C=c)
    return ctrldesign.Problem(plant, {method: controller}, {"push": push})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="iss.mat, with sparse A, B and C")
    parser.add_argument("--method", default="hinf", choices=["hinf", "lqr"])
    given = parser.parse_args()
    with timed("In all"):
        with timed("Load"):
            problem = study(given.path, given.method)
        with timed(f"Reduce to {ORDER} states, design, and verify on all"):
            controller = problem.design(given.method)
        with timed("Fly at full order"):
            results = problem.run()
    evidence = results.designs[given.method].evidence
    print(*evidence.notes, sep="\n")
    for check in evidence.checks:
        print(f"  {check.label}: {check.value:.4g} {check.unit}")

    a, b, _, c = problem.plant.jacobians()
    sampled = *zero_order_hold(a, b, SAMPLE_TIME), c
    closed, into, _, _ = sensitivity(sampled, controller._control_step.law.realisation)
    seen = c @ np.eye(len(a), len(closed))
    peak = Response((closed, into, seen, np.zeros((len(c), b.shape[1]))), SAMPLE_TIME).peak()
    print(
        f"Peak gain from the inputs to the outputs: {hinf_norm(a, b, c):.7g} open, {peak:.4g} closed"
    )
    error = results.runs[0]["error"]
    print(
        f"Largest output: {error.max():.3g}, and {results.runs[0].metrics['window_error']:.3g} after 40 s"
    )


if __name__ == "__main__":
    main()
