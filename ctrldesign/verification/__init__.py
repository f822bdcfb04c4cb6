"""Metrics, requirements, and the findings that they add up to."""
