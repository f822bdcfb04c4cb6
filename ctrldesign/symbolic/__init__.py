"""CasADi building blocks that know no plant: rotations, loops, integrators, native code."""
