"""The NMPC step with cones, as a ratio to the step without, on the same slew."""

import time

import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign
from benchmarks.wheels import PLANT, sampled_model

SAMPLES, REPEATS = 150, 7
START = Rotation.from_euler("z", 70, degrees=True).as_quat()
CONES = [  # each lies across the direct path
    {"axis": [1, 0, 0], "direction": [0.82, 0.57, 0.15], "min_angle": "20 deg"},
    {"axis": [0, 1, 0], "direction": [-0.57, 0.82, -0.2], "min_angle": "20 deg"},
    {"axis": [1, 1, 0], "direction": [0.17, 0.98, 0.1], "min_angle": "15 deg"},
]


def flown(cones, guidance):
    method = ctrldesign.Nmpc(sample_time=1, guidance=guidance, horizon=30)
    controller = ctrldesign.Problem(PLANT | {"cones": cones}, {"c": method}).design("c")
    model, states = sampled_model(), [np.append(START, np.zeros(7))]
    for _ in range(SAMPLES):
        states.append(model(states[-1], controller(0.0, states[-1])).full().ravel())
    return controller, states


def timed(controller, states):
    """Without the first step, which plans."""
    controller.reset()
    times = []
    for y in states:
        begun = time.thread_time()
        controller(0.0, y)
        times.append(time.thread_time() - begun)
    return 1e6 * np.array(times[1:])


def main():
    print("NMPC step, us of thread time: median / mean / worst")
    for guidance in ("minimum_time", "none"):
        flights = [flown(CONES[:count], guidance) for count in (0, 1, 3)]
        times = np.min([[timed(*each) for each in flights] for _ in range(REPEATS)], axis=0)
        free, *others = ([np.median(each), each.mean(), each.max()] for each in times)
        for count, own in zip((1, 3), others, strict=True):
            ratios = np.divide(own, free).round(2)
            print(f"guidance {guidance:13} cones {count}: {np.round(own)}, ratio to none {ratios}")


if __name__ == "__main__":
    main()
