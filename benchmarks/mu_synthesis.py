"""`musyn` beside dkpy. SLICOT's AB13MD judges both results, on one dense grid.

Name problems to run only those. On the aircraft, dkpy's own D step needs many minutes, so AB13MD
takes its place unless `--lmi` is given.
"""

import argparse
import time
from functools import partial

import dkpy
import numpy as np

import ctrldesign
from benchmarks.mu_problems import (
    aircraft,
    column,
    flexible_beam,
    peak_of_mu,
    random_problem,
    scaled_bound,
    shapes,
)

PROBLEMS = {"aircraft": aircraft, "column": column, "beam": flexible_beam}
PROBLEMS |= {f"random-{seed}": partial(random_problem, seed) for seed in (0, 3)}
# The grids of dkpy's own examples, in rad/s.
_AIRCRAFT_GRID = 2 * np.pi * np.logspace(-2, 2, 100)
_COLUMN_GRID = np.logspace(-3, 3, 61)


class SlicotDStep(dkpy.StructuredSingularValue):
    """The same convex problem as dkpy's bisection on LMIs, solved by AB13MD."""

    def __init__(self, block_shapes):
        self._shapes = block_shapes

    def compute_ssv(self, N_omega, block_structure=None):
        found = [scaled_bound(each, self._shapes) for each in np.moveaxis(N_omega, -1, 0)]
        right, left = (
            np.dstack([np.diag(np.repeat(each / each[-1], counts)) for _, each in found])
            for counts in np.transpose(self._shapes)
        )
        return np.array([bound for bound, _ in found]), left, right, {}


class RecordedKStep(dkpy.HinfSynSlicot):
    """It keeps every iterate, since the last one may be worse than another, or even unstable."""

    def __init__(self):
        self.controllers = []

    def synthesize(self, P, n_y, n_u):
        controller, *rest = super().synthesize(P, n_y, n_u)
        self.controllers.append(controller)
        return controller, *rest


def ours(problem):
    return [ctrldesign.musyn(*problem).K]


def theirs(problem, frequencies, by_lmi):
    """Three iterations with scalings of order four, as in its examples.

    SLICOT and Clarabel stand in where those use MOSEK, which needs a licence.
    """
    plant, measurements, controls, blocks = problem
    # One process, so that its processor time is counted.
    d_step = dkpy.SsvLmiBisection(n_jobs=1) if by_lmi else SlicotDStep(shapes(blocks))
    k_step = RecordedKStep()
    iteration = dkpy.DkIterFixedOrder(
        controller_synthesis=k_step,
        structured_singular_value=d_step,
        d_scale_fit=dkpy.DScaleFitSlicot(),
        n_iterations=3,
        fit_order=4,
    )
    structure = [dkpy.ComplexFullBlock(*each) for each in shapes(blocks)]
    try:
        iteration.synthesize(plant, measurements, controls, frequencies, structure)
    except BaseException as error:  # a panic of Clarabel is no Exception, and cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        print("Clarabel failed in dkpy's D step, so AB13MD takes its place.", flush=True)
        return theirs(problem, frequencies, by_lmi=False)
    return k_step.controllers


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--lmi", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.names:
        problem = PROBLEMS[name]()
        frequencies = _AIRCRAFT_GRID if name == "aircraft" else _COLUMN_GRID
        by_lmi = arguments.lmi or name != "aircraft"
        peer = partial(theirs, frequencies=frequencies, by_lmi=by_lmi)
        for tool, design in [("ctrldesign", ours), ("dkpy", peer)]:
            start = time.process_time()
            controllers = design(problem)
            spent = time.process_time() - start
            peaks = [peak_of_mu(problem, each) for each in controllers]
            best = controllers[np.argmin(peaks)]
            print(
                f"{name:10} {tool:12} mu {min(peaks):.4f}, {best.nstates} states, "
                f"poles up to {abs(best.poles()).max():.0e} rad/s, {spent:.0f} s, "
                f"iterates {np.round(peaks, 4)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
