"""The parts that measure, one a file."""
