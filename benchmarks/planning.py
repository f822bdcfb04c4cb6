"""The time to plan the nine-mode vehicle's slew, for each set of up to two failed wheels."""

import time
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.examples import FOLDER


def main():
    controller = ctrldesign.load(FOLDER / "fastest_slew.toml").design("shaped")
    target, times = Rotation.from_euler("ZYX", [60, 30, 20], degrees=True).as_quat(), []
    for failed in (each for count in range(3) for each in combinations(range(4), count)):
        controller.reset()
        begun = time.perf_counter()
        controller(0.0, np.eye(11)[3], target, [wheel not in failed for wheel in range(4)])
        times.append(time.perf_counter() - begun)
    print(f"A plan for nine modes, s: median {np.median(times):.1f}, longest {max(times):.1f}")


if __name__ == "__main__":
    main()
