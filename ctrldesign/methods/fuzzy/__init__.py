"""Fuzzy control."""
