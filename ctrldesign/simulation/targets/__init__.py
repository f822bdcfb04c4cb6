"""What a scenario aims at: one target, or a timeline of targets that may move."""
