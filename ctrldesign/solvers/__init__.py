"""Numerical solvers. They know no plant."""
