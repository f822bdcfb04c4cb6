"""Random small specs against a simulator written apart: is any pass, or any word of instability, false?"""

import argparse
import os
import sys
import time
from collections import Counter

import tomlkit

from tests.support.search.claims import Outcome, examined
from tests.support.search.specs import random_spec


def kind_of(claim):
    """The signals' own metrics are counted together."""
    prefix = claim.split("_")[0]
    is_of_a_signal = prefix in ("peak", "final") and not claim.endswith("_error")
    return f"{prefix}_<signal>" if is_of_a_signal else claim


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500, help="how many specs to examine")
    parser.add_argument("--show", action="store_true", help="print each spec and all its checks")
    arguments = parser.parse_args()
    os.environ.setdefault("CTRLDESIGN_CC", "none")  # compiling costs more than such short runs gain
    counts, unjudged, start = Counter(), [], time.process_time()
    for seed in range(arguments.first, arguments.first + arguments.count):
        spec, checks = examined(random_spec(seed), seed)
        counts.update((kind_of(each.claim), each.outcome) for each in checks)
        if not checks:
            unjudged.append(seed)
        if arguments.show:
            print(tomlkit.dumps(spec))
        for each in checks:
            if arguments.show or each.outcome is Outcome.FALSE:
                print(f"seed {seed}: {each.outcome.value}: {each.detail}", flush=True)
    print(f"{'Claim':20}" + "".join(f"{each.value:>11}" for each in Outcome))
    for claim in sorted({claim for claim, _ in counts}):
        print(f"{claim:20}" + "".join(f"{counts[claim, each]:11}" for each in Outcome))
    print(f"{arguments.count} specs in {time.process_time() - start:.0f} s of processor time.")
    print(f"These seeds have no design, or nothing that passes: {unjudged}")
    return any(outcome is Outcome.FALSE for _, outcome in counts)


if __name__ == "__main__":
    sys.exit(main())
