"""Many variants of one spec: tuning and sweeps."""
