"""Sequential quadratic programming by multiple shooting: the one solver of `nmpc`."""
