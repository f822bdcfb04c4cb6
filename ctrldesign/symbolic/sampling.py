"""Times as counts of samples."""

import math


def whole_samples(span: float, sample_time: float) -> int:
    """The first sample that is not before `span`."""
    return math.ceil(span / sample_time - 1e-9)
