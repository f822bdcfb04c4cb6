"""Plants: each is one CasADi function with named signals."""
