"""Linear mathematics on state-space models: Riccati, LMI, sliding surfaces, margins."""
