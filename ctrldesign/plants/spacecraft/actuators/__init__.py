"""The parts that take commands or store momentum, one a file."""
