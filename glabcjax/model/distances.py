"""Distances between two summaries of one structure, on NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.pytrees import namespace
from glabcjax.simulators.batching import add_up
from glabcjax.simulators.data import flatten, parts, unflatten

NUM_SLICES = 32  # directions, whose mean is then within about a tenth of that over all


def measure(fn: Callable[[Any, Any], Any], summary: Any, target: Any, scale: Any) -> Any:
    """The distance of a flat, unscaled summary; NaN marks a failed simulation."""
    xp = namespace(summary)
    scale = xp.where(xp.isnan(scale), 1, scale)
    simulated = unflatten(summary / scale, target)
    observed = unflatten(xp.asarray(flatten(target), summary.dtype) / scale, target)
    distance = xp.asarray(fn(simulated, observed), summary.dtype)
    if distance.shape != ():
        raise ValueError(f"distance must return one number, got shape {distance.shape}.")
    return xp.where(xp.isfinite(summary).all() & (distance >= 0), distance, xp.nan)


def euclidean(simulated: Any, observed: Any) -> Any:
    gap = flatten(simulated) - flatten(observed)
    return namespace(gap).sqrt(add_up(gap * gap))


def rms(simulated: Any, observed: Any) -> Any:
    return euclidean(simulated, observed) / flatten(observed).size ** 0.5


def mean_absolute(simulated: Any, observed: Any) -> Any:
    return abs(flatten(simulated) - flatten(observed)).mean()


def maximum(simulated: Any, observed: Any) -> Any:
    return abs(flatten(simulated) - flatten(observed)).max()


def wasserstein(simulated: Any, observed: Any) -> Any:
    """The 1-Wasserstein distance, averaged over fixed directions for multivariate rows."""
    x, y = _rows(simulated), _rows(observed)
    xp = namespace(x)
    if x.shape[1] > 1:
        directions = np.random.RandomState(0).normal(size=(x.shape[1], NUM_SLICES))
        directions = (directions / np.linalg.norm(directions, axis=0)).astype(x.dtype)
        x, y = x @ directions, y @ directions
    return abs(xp.sort(x, axis=0) - xp.sort(y, axis=0)).mean()


def energy(simulated: Any, observed: Any) -> Any:
    """The square root of 2 E|X - Y| - E|X - X'| - E|Y - Y'|."""
    x, y = _rows(simulated), _rows(observed)
    xp = namespace(x)

    def mean_gap(a: Any, b: Any) -> Any:
        return xp.sqrt(((a[:, None] - b[None]) ** 2).sum(-1)).mean()

    return xp.sqrt(xp.maximum(2 * mean_gap(x, y) - mean_gap(x, x) - mean_gap(y, y), 0))


def _rows(data: Any) -> Any:
    """One exchangeable observation a row; the entries of a dict are columns."""
    columns = parts(data)
    lengths = {column.shape[:1] for column in columns}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "distance='wasserstein' and 'energy' compare samples along the first axis, which "
            f"every entry must share; got shapes {[column.shape for column in columns]}."
        )
    return namespace(columns[0]).concatenate([c.reshape(len(c), -1) for c in columns], axis=1)


DISTANCES: dict[str, Callable[[Any, Any], Any]] = {
    "euclidean": euclidean,
    "rms": rms,
    "mean_absolute": mean_absolute,
    "max": maximum,
    "wasserstein": wasserstein,
    "energy": energy,
}
EXCHANGEABLE = (wasserstein, energy)
