"""Attitude files of other tools, each read into an AttitudeTable."""
