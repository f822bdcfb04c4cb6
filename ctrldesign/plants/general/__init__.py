"""Plants in the user's own units: linear models and typed equations."""
