"""The law of `nmpc` that looks ahead along the orbit, and commands wheels and rods together."""
