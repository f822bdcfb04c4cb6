"""What every method builds on: the Method interface, the law, weights and tracking."""
