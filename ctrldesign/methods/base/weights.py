"""The quadratic cost that the optimal laws share, and its defaults."""

from __future__ import annotations

import math
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import TypeAdapter, WrapValidator

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Positive, Unit, Weight
from ctrldesign.spec.settings import Settings, require_known
from ctrldesign.synthesis.default_weights import loop_bandwidth, output_weights, state_weights

Matrix: TypeAlias = Annotated[list[list[float]], Unit(shape=(None, None))]


def _by_form(named: Any) -> WrapValidator:
    """A list is a matrix, so that a fault is said of that form alone."""
    by_name, whole = TypeAdapter(named), TypeAdapter(Matrix)
    return WrapValidator(
        lambda value, _: (by_name if isinstance(value, dict) else whole).validate_python(value)
    )


class Weights(Settings):
    """The stage cost is attitude |2 q_v|^2 + rate |w|^2 + wheel_momentum |h|^2 + torque |u|^2.

    Terms are differences from the reference, in SI units. Omitted weights keep their default
    proportions, which scale with the plant.
    """

    attitude: Positive | None = None
    """On the attitude error."""
    rate: Weight | None = None
    """On the body rate."""
    wheel_momentum: Weight | None = None
    """Zero by default."""
    torque: Positive | None = None
    """On each command."""
    state: Annotated[dict[str, Weight] | Matrix, _by_form(dict[str, Weight])] | None = None
    """For general plants: on each state's squared error, or the matrix Q."""
    input: Annotated[dict[str, Positive] | Matrix, _by_form(dict[str, Positive])] | None = None
    """Likewise on each input's distance from trim, or R."""
    input_change: dict[str, Weight] | None = None
    """For `nmpc`: on each input's squared change in a sample, starting from the last command."""
    final: Annotated[dict[str, Weight] | Matrix, _by_form(dict[str, Weight])] | None = None
    """For `nmpc`: like `state`, replacing the last node's cost-to-go."""

    def check(self, plant: Plant, predictive: bool = False) -> None:
        for key, value in self:
            if value is not None and key in plant.defaults.predictive_weight_keys:
                if not predictive:
                    raise SpecError('only "nmpc" has this weight. Remove it.', "weights", key)
            elif value is not None and key not in plant.defaults.weight_keys:
                fitting = (" and " if len(plant.defaults.weight_keys) == 2 else ", ").join(
                    plant.defaults.weight_keys
                )
                raise SpecError(f"this plant's weights are {fitting}.", "weights", key)
        with under("weights"):
            for key in ("state", "final", "input", "input_change"):
                kind, given = "input" if "input" in key else "state", getattr(self, key) or {}
                if isinstance(given, dict):
                    require_known(given, getattr(plant, f"{kind}s"), kind, key)
                else:
                    size = (
                        len(plant.states) - plant.stepping.held_inputs
                        if kind == "state"
                        else len(plant.inputs)
                    )
                    with under(key):
                        _require_weight_matrix(np.array(given), size, definite=kind == "input")


def _require_weight_matrix(matrix: Array, size: int, definite: bool) -> None:
    if matrix.shape != (size, size):
        raise SpecError(f"expected {size} rows of {size} numbers, in the plant's order.")
    # A row that should be zero holds the rounding of the others.
    floor = 0 if definite else 1e-9 * abs(matrix).max()
    scale = np.sqrt(abs(np.diag(matrix)) + floor) + 1e-150
    scaled = matrix / np.outer(scale, scale)
    if not abs(scaled - scaled.T).max() < 1e-6:
        raise SpecError("the matrix must be symmetric. Check the entries off the diagonal.")
    if not np.linalg.eigvalsh(scaled).min() > (1e-12 if definite else -1e-6):
        kind = "definite" if definite else "semidefinite"
        raise SpecError(f"the matrix must be positive {kind}, or the cost has no least value.")


def as_typed(given: dict[str, float] | list[list[float]] | None, names: list[str]) -> Array:
    """A weight as a matrix, with zeros for what it leaves out."""
    if not isinstance(given, list):
        return np.diag([(given or {}).get(name, 0.0) for name in names])
    matrix = np.pad(given, (0, len(names) - len(given)))
    unweighted = matrix.diagonal() <= 0  # such a row holds only rounding
    matrix[unweighted] = matrix[:, unweighted] = 0
    return (matrix + matrix.T) / 2


def quadratic_cost(plant: Plant, method: Method, given: Weights | None) -> Design:
    """The "state_weights", the "input_weights", and the loop's rough "bandwidth"."""
    costs = {"state": _state_cost, "attitude": _attitude_cost}
    return costs[plant.defaults.cost](plant, method, given or Weights())


def _completed(defaults: dict[str, float], chosen: dict[str, float]) -> dict[str, float]:
    """What was chosen, and the other defaults in proportion to it."""
    ratios = [
        math.log(each / defaults[key]) for key, each in chosen.items() if each and defaults[key]
    ]
    size = math.exp(np.mean(ratios)) if ratios else 1.0
    return {key: size * each for key, each in defaults.items()} | chosen


def _attitude_cost(plant: Plant, method: Method, given: Weights) -> Design:
    natural, limits = method.scales(plant), plant.model.input_limits[1]
    defaults = {
        "attitude": 1 / natural.band**2,
        "rate": (0.5 if method.guidance.plans else 1.0) / (natural.band * natural.bandwidth) ** 2,
        "wheel_momentum": 0.0,
        "torque": 1 / float(np.mean(limits**2)),
    }
    weights = _completed(defaults, {key: value for key, value in given if value is not None})
    evenness = 1.0 if given.torque else np.mean(limits**2) / limits**2
    stiffer = weights["attitude"] / defaults["attitude"] * defaults["torque"] / weights["torque"]
    numbers = {
        "state_weights": np.repeat(list(weights.values())[:3], [3, 3, plant.actuation.wheel_count]),
        "input_weights": np.full(len(limits), weights["torque"] * evenness),
        "bandwidth": np.array(natural.bandwidth * min(stiffer, 1.0) ** 0.25),
    }
    defaulted = {key: weights[key] for key in ("attitude", "rate") if getattr(given, key) is None}
    if given.torque is None:
        defaulted |= dict(zip(plant.model.inputs, numbers["input_weights"], strict=True))
    origin = "the torque limits, the inertia and the sample time"
    return Design(numbers, Evidence(weights=[weights], scalings=_scalings(defaulted, origin)))


def _scalings(defaulted: dict[str, float], origin: str) -> list[Scaling]:
    """A default weight w divides its signal by the size 1 / sqrt(w)."""
    sizes = {name: float(weight**-0.5) for name, weight in defaulted.items() if weight > 0}
    reason = (
        "Each signal that the spec gives no weight is divided by this size before it is squared in "
        f"the cost. The sizes come from {origin}, in proportion to any weights that are given."
    )
    return [Scaling("default weights", reason, sizes, "weights")] if sizes else []


def _state_cost(plant: Plant, method: Method, given: Weights) -> Design:
    """On the tracked outputs. With weights on states, the others follow Bryson's rule."""
    sample_time = method.sample_time
    typed: dict[str, float] = {}
    for weight, names in [(given.state, plant.states), (given.input, plant.inputs)]:
        whole = dict(zip(names, np.diag(as_typed(weight, names)), strict=True))
        typed |= whole if isinstance(weight, list) else weight or {}
    of_inputs = dict(zip(plant.inputs, plant.input_scale**-2.0, strict=True))
    if given.state:
        sizes = state_weights(plant, sample_time)
        weights = _completed(dict(zip(plant.states, sizes, strict=True)) | of_inputs, typed)
        q = np.array([weights[name] for name in plant.states])
        shown = {name: weights[name] for name in plant.states}
    else:
        weights = _completed(of_inputs, typed)
        factor = math.exp(
            np.mean([math.log(weights[name] / of_inputs[name]) for name in of_inputs])
        )
        of_outputs = factor * output_weights(plant, sample_time)
        rows = plant.targets.tracked_rows(plant.rest_state)
        q = rows.T @ (of_outputs[:, None] * rows)
        shown = dict(zip(plant.targets.tracked, of_outputs, strict=True))
    r = np.array([weights[name] for name in plant.inputs])
    shown |= dict(zip(plant.inputs, r, strict=True))
    q = as_typed(given.state, plant.states) if isinstance(given.state, list) else q
    r = as_typed(given.input, plant.inputs) if isinstance(given.input, list) else r
    bandwidth = loop_bandwidth(plant, sample_time, as_matrix(q), as_matrix(r))
    numbers = {"state_weights": q, "input_weights": r, "bandwidth": np.array(bandwidth)}
    defaulted = {name: weight for name, weight in shown.items() if name not in typed}
    origin = "half of each input's range, and how far such inputs move each state or output"
    shown |= _off_diagonal(q, plant.states, given.state)
    shown |= _off_diagonal(r, plant.inputs, given.input)
    return Design(numbers, Evidence(weights=[shown], scalings=_scalings(defaulted, origin)))


def _off_diagonal(matrix: Array, names: list[str], given: object) -> dict[str, float]:
    pairs = zip(*np.nonzero(np.triu(matrix, 1)), strict=True) if isinstance(given, list) else ()
    return {f"{names[i]} · {names[j]}": 2 * matrix[i, j] for i, j in pairs}


def as_matrix(weights: Array) -> Array:
    """Weights that are saved as a matrix, or as its diagonal."""
    return np.diag(weights) if weights.ndim == 1 else weights


def lq_problem(plant: Plant, sample_time: float, cost: Designed) -> Matrices:
    """A, B, Q and R of a law's model at rest."""
    a, b = plant.model.stepping.discretised(*plant.model.jacobians()[:2], sample_time)
    return a, b, as_matrix(cost["state_weights"]), as_matrix(cost["input_weights"])
