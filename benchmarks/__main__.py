"""Every benchmark that needs no outside data. Each has a process, since the peers' libraries clash."""

import subprocess
import sys

NAMES = ["nmpc_step", "worst_step", "general_mpc", "cones", "planning"]
NAMES += [
    "study",
    "campaigns",
    "mu_synthesis",
    "stability_margin",
    "linear_proofs",
    "against_release",
]
NAMES += ["verdicts"]

for name in NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
    print(flush=True)
