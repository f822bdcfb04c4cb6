"""A spacecraft's answers, aspect by aspect."""
