"""Getting a study flown: workers, checkpoints, and the findings that they add up to."""
