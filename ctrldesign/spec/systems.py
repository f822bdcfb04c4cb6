"""A python-control system in state-space form, checked against the system that was given."""

from __future__ import annotations

from typing import Any

import numpy as np

from ctrldesign.errors import InstallationError, SpecError

_CLOSE = 1e-6  # a relative error of the response that needs no second try
_ACCEPTED = 1e-3  # a larger one is refused
_NEGLIGIBLE = 1e-9  # of a channel's largest gain: rounding hides what is far below this


def require_slycot(purpose: str) -> None:
    """Without it, python-control raises errors of several kinds that name no remedy."""
    try:
        import slycot  # noqa: F401
    except ImportError as error:
        raise InstallationError(
            f"{purpose} needs slycot, which cannot be imported ({error}). Run: pip install slycot. "
            "If there is no wheel for this system, run: conda install -c conda-forge slycot"
        ) from None


def state_space(model: Any) -> Any:
    """A control.StateSpace for a StateSpace or a TransferFunction.

    `control.ss` drops the states that look negligible, which all of a slow or a weak plant's do.
    """
    import control

    ready = isinstance(model, control.StateSpace)
    numbers = control.ssdata(model) if ready else [*model.num_array.flat, *model.den_array.flat]
    if not all(np.isfinite(each).all() for each in numbers):
        raise SpecError("the system holds NaN or infinity. Check how it was built.")
    if ready:
        return model
    if not model.issiso():
        require_slycot("A transfer function with several inputs or outputs")
    sizes = np.abs(np.concatenate([np.roots(each) for each in model.den_array.flat]))
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    points = np.outer(sizes, [0.3 + 0.7j, 0.8 + 1.1j]).ravel()  # near each pole, and on none
    wanted = model(points, squeeze=False)
    peaks = abs(wanted).max(axis=2, keepdims=True)
    scale = np.where(peaks > 0, abs(wanted) + _NEGLIGIBLE * peaks, peaks.max() or 1.0)

    def mismatch(system: Any) -> float:
        return float(
            (abs(system(points, squeeze=False, warn_infinite=False) - wanted) / scale).max()
        )

    try:
        found = control.ss(model)
        if not mismatch(found) <= _CLOSE:
            found = min(_rescaled(model, sizes, peaks[:, :, 0]), found, key=mismatch)
    except ValueError as error:
        raise SpecError(
            f"it has no state-space form ({error}). Give it, and each weight in it, as many poles "
            "as zeros."
        ) from None
    if not mismatch(found) <= _ACCEPTED:
        raise SpecError(
            "rounding spoils the state-space form of this transfer function. "
            "Build it from factors of low order, each converted with control.ss."
        )
    return found


def _rescaled(model: Any, poles: Any, peaks: Any) -> Any:
    """Realised in units in which the poles and each channel's gain are near 1."""
    import control

    rate = np.exp(np.log(poles).mean())
    outputs = np.where(peaks.any(axis=1), peaks.max(axis=1), 1.0)[:, None]
    inputs = np.where(peaks.any(axis=0), (peaks / outputs).max(axis=0), 1.0)
    numerators, denominators = model.num_array.copy(), model.den_array.copy()
    for place, gain in np.ndenumerate(outputs * inputs):
        top, bottom = (
            each[place] * rate ** np.arange(len(each[place]))[::-1]
            for each in (numerators, denominators)
        )
        numerators[place], denominators[place] = top / bottom[0] / gain, bottom / bottom[0]
    a, b, c, d = control.ssdata(control.tf(numerators.tolist(), denominators.tolist()))
    labels = {"inputs": model.input_labels, "outputs": model.output_labels}
    matrices = rate * a, rate * b * inputs, outputs * c, outputs * d * inputs
    return control.ss(*matrices, model.dt, **labels)
