"""Flexible structures, reduced to modes."""
