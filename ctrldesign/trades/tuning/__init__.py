"""Searching a controller's settings for those that best meet its requirements."""
