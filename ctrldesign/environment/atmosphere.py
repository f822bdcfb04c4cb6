"""The air's density by altitude.

The table holds means of NRLMSISE-00 (Picone, Hedin, Drob and Aikin, 2002) over the globe, the
day and the twelve months. `benchmarks/density_table.py` computes it.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

Activity: TypeAlias = Literal["low", "mean", "high"]

# The solar flux F10.7 and the geomagnetic index Ap of each column.
INDICES: dict[Activity, tuple[float, float]] = {
    "low": (65, 0),
    "mean": (140, 15),
    "high": (250, 45),
}

# In kg/m^3, by the altitude in km.
DENSITIES = {
    100: (5.99e-07, 5.26e-07, 4.71e-07),
    110: (9.27e-08, 8.71e-08, 8.08e-08),
    120: (1.90e-08, 1.98e-08, 2.07e-08),
    130: (6.60e-09, 7.11e-09, 7.73e-09),
    140: (3.06e-09, 3.44e-09, 3.91e-09),
    160: (9.44e-10, 1.20e-09, 1.53e-09),
    180: (3.67e-10, 5.48e-10, 7.77e-10),
    200: (1.61e-10, 2.84e-10, 4.48e-10),
    225: (6.44e-11, 1.40e-10, 2.50e-10),
    250: (2.82e-11, 7.46e-11, 1.49e-10),
    275: (1.32e-11, 4.20e-11, 9.31e-11),
    300: (6.51e-12, 2.47e-11, 6.02e-11),
    350: (1.77e-12, 9.29e-12, 2.70e-11),
    400: (5.34e-13, 3.81e-12, 1.30e-11),
    450: (1.76e-13, 1.66e-12, 6.60e-12),
    500: (6.38e-14, 7.54e-13, 3.48e-12),
    550: (2.63e-14, 3.56e-13, 1.89e-12),
    600: (1.27e-14, 1.74e-13, 1.05e-12),
    650: (7.22e-15, 8.88e-14, 6.01e-13),
    700: (4.68e-15, 4.73e-14, 3.50e-13),
    750: (3.31e-15, 2.65e-14, 2.08e-13),
    800: (2.47e-15, 1.58e-14, 1.26e-13),
    850: (1.90e-15, 1.01e-14, 7.80e-14),
    900: (1.50e-15, 6.83e-15, 4.95e-14),
    950: (1.20e-15, 4.91e-15, 3.22e-14),
    1000: (9.71e-16, 3.70e-15, 2.16e-14),
}

HIGHEST = 1e3 * max(DENSITIES)


def density(altitude: float, activity: Activity) -> float:
    """It falls exponentially between the table's rows. Above them it is taken as zero."""
    if altitude > HIGHEST:
        return 0.0
    column = np.array(list(DENSITIES.values()))[:, list(INDICES).index(activity)]
    return float(np.exp(np.interp(altitude / 1e3, list(DENSITIES), np.log(column))))
