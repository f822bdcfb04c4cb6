"""Every benchmark that needs no outside data. Each has a process, since the peers' libraries clash."""

import subprocess
import sys

for name in ("nmpc_step", "worst_step", "general_mpc", "cones", "planning", "study", "campaigns"):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
    print(flush=True)
