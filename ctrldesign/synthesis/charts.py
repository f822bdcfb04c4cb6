"""Pictures of a loop's frequency response."""

from __future__ import annotations

import numpy as np

from ctrldesign.evidence import Chart, Curve
from ctrldesign.synthesis.margins import Response


def sensitivity_chart(title: str, response: Response, limits: tuple[Curve, ...] = ()) -> Chart:
    """The largest singular values of S and of T = I - S."""
    grid = response.frequencies
    shown = grid >= 1e-5 * grid[-1]
    curves = [
        Curve(label, grid[shown].tolist(), np.linalg.norm(values, 2, axis=(1, 2))[shown].tolist())
        for label, values in [
            ("S", response.values),
            ("T", np.eye(response.values.shape[1]) - response.values),
        ]
    ]
    return Chart(
        title, "Frequency, rad/s", "Largest singular value", [*curves, *limits], True, True
    )
