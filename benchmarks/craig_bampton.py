"""Reads a superelement that Nastran wrote, and prints the figures that can be checked against pyYeti.

    python -m benchmarks.craig_bampton PATH/inboard.op4 [--length mm] [--mass kg] [--hub 0.5]

The .asm file lies beside the matrices. The defaults suit `inboard.op4` of pyYeti's tests.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import ctrldesign


def line(label, values, digits):
    print(f"{label}: {', '.join(f'{each:.{digits}f}' for each in np.atleast_1d(values))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="an .op4 file, or a folder that holds one")
    parser.add_argument("--length", default="mm", help="the model's unit of length")
    parser.add_argument("--mass", default="kg", help="the model's unit of mass")
    parser.add_argument("--hub", type=float, default=0.5, help="the hub's moments, in kg m^2")
    given = parser.parse_args()
    matrices = min(given.path.glob("*.op4")) if given.path.is_dir() else given.path
    start = time.process_time()
    component = ctrldesign.Component(
        matrices=matrices,
        grids=matrices.with_suffix(".asm"),
        units={"length": given.length, "mass": given.mass},
    )
    vehicle = ctrldesign.Spacecraft(
        hub_inertia=[given.hub] * 3, torquers={"max_torque": 1}, components=[component]
    )
    plant = ctrldesign.Problem(vehicle).plant
    print(f"Read in {time.process_time() - start:.1f} s of CPU: {component.modal_data.source}")

    model = component.modal_data.build()
    moments = np.diag(model.inertia)
    line("Mass, kg", model.mass, 6)
    line("Moments about the basic frame's origin, kg m^2", moments, 5)
    line("Held by the modes, %", 100 * np.diag(model.effective_mass)[3:] / moments, 2)
    line("Fixed-interface frequencies, Hz", model.frequencies[:4] / (2 * np.pi), 5)
    poles = plant.linearize().poles()
    line("Free frequencies on the hub, rad/s", np.sort(poles.imag[poles.imag > 1e-3])[:3], 5)


if __name__ == "__main__":
    main()
