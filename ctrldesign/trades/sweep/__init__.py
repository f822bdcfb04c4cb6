"""Running a spec at every combination of the values in its [sweep] table."""
