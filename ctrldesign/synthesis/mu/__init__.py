"""The structured singular value: its bounds at every frequency, and synthesis for it."""
