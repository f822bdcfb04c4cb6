"""Every benchmark that needs no outside data. Each has a process, since the peers' libraries clash."""

import subprocess
import sys

NAMES = [
    "nmpc_step",
    "worst_step",
    "two_wheels",
    "detour_defaults",
    "general_mpc",
    "cones",
    "planning",
    "study",
    "commands",
    "campaigns",
    "environment",
    "one_wheel",
    "mu_synthesis",
    "pid_design",
    "stability_margin",
    "linear_proofs",
    "against_release",
    "verdicts",
]

failed = []
for name in NAMES:
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
    print(flush=True)
if failed:
    sys.exit(f"These benchmarks failed: {', '.join(failed)}")
