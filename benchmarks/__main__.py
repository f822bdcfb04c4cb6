"""Every benchmark that needs no outside data."""

from benchmarks import campaigns, nmpc_step, planning, study

for benchmark in (nmpc_step, planning, study, campaigns):
    benchmark.main()
    print(flush=True)
