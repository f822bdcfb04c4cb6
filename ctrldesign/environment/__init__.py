"""The orbit, the Sun, the magnetic field and the atmosphere. It knows no vehicle."""
