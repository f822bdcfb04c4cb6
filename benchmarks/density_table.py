"""The table of environment/atmosphere.py, from NRLMSISE-00. It needs `pip install pymsis`.

It prints the rows, and fails if they are not the package's.
"""

import sys

import numpy as np
import pymsis

from ctrldesign.environment.atmosphere import DENSITIES, INDICES

NRLMSISE_00 = 0  # pymsis's default, NRLMSIS 2, needs permission for commercial use
DATES = np.array([f"2020-{month:02d}-15" for month in range(1, 13)], dtype="datetime64[m]")
LONGITUDES = np.arange(0, 360, 15.0)  # at one instant, they stand for the hours of the day
SINES, WEIGHTS = np.polynomial.legendre.leggauss(12)  # of the latitude, for a mean by area


def mean_densities(flux, geomagnetic_index):
    """At each of the table's altitudes. With the indices given, pymsis downloads none."""
    fluxes, indices = np.full(len(DATES), flux), np.full((len(DATES), 7), geomagnetic_index)
    places = LONGITUDES, np.degrees(np.arcsin(SINES)), list(DENSITIES)
    air = pymsis.calculate(DATES, *places, fluxes, fluxes, indices, version=NRLMSISE_00)
    by_latitude = air[..., pymsis.Variable.MASS_DENSITY].astype(float).mean(axis=(0, 1))
    return np.average(by_latitude, axis=0, weights=WEIGHTS)


def main():
    columns = [mean_densities(*each) for each in INDICES.values()]
    table = {}
    for altitude, *row in zip(DENSITIES, *columns, strict=True):
        rounded = [f"{each:.2e}" for each in row]
        print(f"    {altitude}: ({', '.join(rounded)}),")
        table[altitude] = tuple(map(float, rounded))
    return None if table == DENSITIES else "These rows differ from the package's."


if __name__ == "__main__":
    sys.exit(main())
