"""The planner that flies: one program for the callable, the simulation and the exported C."""
