"""The time and the crossover of a designed PID, and its margins on random flexible vehicles.

Each design's printed gains are closed round python-control's model of 200 plants in the ranges.
"""

import sys
import time
import tomllib

import numpy as np

import ctrldesign
from tests.support import heritage

VEHICLES = 20


def designed(plant, sample_time):
    table, start = heritage.BARE | {"sample_time": sample_time}, time.process_time()
    outcome = ctrldesign.Problem(plant, {"pid": table})._designed("pid")
    spent = time.process_time() - start
    if outcome.error:
        return None, outcome.error
    law = table | tomllib.loads("\n".join(outcome.evidence.listings[0].lines))
    crossover = outcome.analyser.nominal.figures["crossover_frequency"]
    return law, f"{spent:5.1f} s, crossover {crossover:.3g} rad/s"


def main():
    law, said = designed(heritage.PLANT, heritage.SAMPLE_TIME)
    start = time.process_time()
    gain, phase, crossover, _ = heritage.over_the_ranges(law, 61).min(axis=0)
    print(
        f"heritage   {said}. python-control: {gain:.2f} dB, {phase:.1f} deg and {crossover:.3g} "
        f"rad/s at worst, from a grid that takes it {time.process_time() - start:.1f} s",
        flush=True,
    )
    kept = gain >= 6 and phase >= 30
    for seed in map(int, sys.argv[1:]) if sys.argv[1:] else range(VEHICLES):
        table, sample_time, plant = heritage.random_vehicle(seed)
        law, said = designed(table, sample_time)
        draws = np.random.default_rng(seed).uniform(-1.5, 1.5, (200, 3 + len(table["modes"])))
        loops = (heritage.whole_loop(law, plant(each)) for each in draws.clip(-1, 1) if law)
        good = sum(heritage.keeps_margins(each, 6, 30) for each in loops)
        print(f"vehicle {seed:2} {said}, margins kept on {good} of {len(draws)}", flush=True)
        kept = kept and good == len(draws)
    sys.exit(None if kept else "A design does not keep its margins.")


if __name__ == "__main__":
    main()
