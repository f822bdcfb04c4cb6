"""Finite-element models from other programs: their files, and their reduction to modes."""
