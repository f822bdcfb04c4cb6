"""`musyn` beside dkpy on the distillation column. Both results are judged by SLICOT's AB13MD."""

import time

import dkpy
import numpy as np
from slycot import ab13md

import ctrldesign
from benchmarks.column import BLOCKS, column_plant


def ours(plant):
    return ctrldesign.musyn(plant, 2, 2, BLOCKS).K


def theirs(plant):
    """Three iterations, with scalings of order four."""
    iteration = dkpy.DkIterFixedOrder(
        controller_synthesis=dkpy.HinfSynSlicot(),
        structured_singular_value=dkpy.SsvLmiBisection(),
        d_scale_fit=dkpy.DScaleFitSlicot(),
        n_iterations=3,
        fit_order=4,
    )
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    return iteration.synthesize(plant, 2, 2, np.logspace(-3, 3, 61), blocks)[0]


def peak(loop):
    if loop.poles().real.max() >= 0:
        return np.inf
    sizes, kinds = np.array([1, 1, 2]), np.array([2, 2, 2])
    return max(ab13md(loop(1j * each), sizes, kinds)[0] for each in np.geomspace(1e-4, 1e3, 400))


def main():
    plant = column_plant()
    for name, design in [("ctrldesign", ours), ("dkpy", theirs)]:
        start = time.perf_counter()
        controller = design(plant)
        spent, found = time.perf_counter() - start, peak(plant.lft(controller, 2, 2))
        print(f"{name:12} mu {found:.3f}, {controller.nstates} states, {spent:.1f} s", flush=True)


if __name__ == "__main__":
    main()
