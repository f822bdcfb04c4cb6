"""H-infinity synthesis, by Riccati equations and by linear matrix inequalities."""
