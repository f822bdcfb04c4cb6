"""The search behind `over = "uncertainty"`, beside differential evolution on python-control's model.

Each vehicle has three modes about one axis, so its margins have many valleys in their frequencies.
"""

import sys
import time

import numpy as np
from scipy.optimize import differential_evolution

import ctrldesign
from tests.support import heritage

VEHICLES = 12
_CLOSE = (0.3, 1.0)  # dB and deg


def random_case(seed):
    random = np.random.default_rng(seed)
    frequencies = random.uniform(1.5, 2.5) * np.cumprod([1, *random.uniform(1.1, [1.5, 3])])
    couplings = np.sqrt(1000 * random.uniform(0.3, 0.5) * random.dirichlet([3, 3, 2]))
    crossover = random.uniform(0.08, 0.2)
    filters = [{"kind": "low_pass", "frequency": f"{random.uniform(1, 2)} rad/s", "damping": 0.5}]
    for each in frequencies[:2] * random.uniform(1.05, 1.3, 2):
        filters.append(
            heritage.NOTCH | {"frequency": f"{each} rad/s", "damping": random.uniform(0.2, 0.8)}
        )
    gains = {"kd": 1000 * crossover, "kp": 250 * crossover**2, "ki": 12 * crossover**3}
    return frequencies, couplings, heritage.BARE | gains | {"sample_time": 0.5, "filters": filters}


def outside(frequencies, couplings, law):
    """With the damping and the gain at their harsh ends, so the true worst is no higher."""
    compensator = heritage.compensator(law, 0)

    def margins(factors):
        modes = frequencies * factors, np.full(3, 0.7 * 0.003), couplings[:, None]
        return heritage.classical(
            1.1 * compensator * heritage.vehicle(np.eye(1) * 1000, *modes, 0.5, 1)
        )

    search = {"bounds": [(0.85, 1.15)] * 3, "maxiter": 15, "popsize": 12, "polish": False, "rng": 0}
    return [differential_evolution(lambda x, i=i: margins(x)[i], **search).fun for i in range(2)]


def ours(frequencies, couplings, law):
    problem = heritage.three_modes(frequencies, couplings, law)
    results = ctrldesign.Problem(**problem).run()
    gain, phase = (each.worst or 0.0 for each in results.requirements)
    return gain, np.degrees(phase), results.loops["c"][0].over_uncertainty.plants


def main():
    missed = 0
    for seed in map(int, sys.argv[1:]) if sys.argv[1:] else range(VEHICLES):
        case, start = random_case(seed), time.process_time()
        gain, phase, plants = ours(*case)
        spent, start = time.process_time() - start, time.process_time()
        theirs = outside(*case)
        print(
            f"vehicle {seed:2}: {gain:5.2f} dB, {phase:4.1f} deg from {plants} plants in {spent:.0f} s; "
            f"outside {theirs[0]:5.2f} dB, {theirs[1]:4.1f} deg in {time.process_time() - start:.0f} s",
            flush=True,
        )
        if (np.subtract((gain, phase), theirs) > _CLOSE).any():
            missed += 1
    sys.exit(f"The search missed the worst plant of {missed} vehicles." if missed else None)


if __name__ == "__main__":
    main()
