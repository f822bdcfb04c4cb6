"""A spacecraft's minimum-time slew."""
