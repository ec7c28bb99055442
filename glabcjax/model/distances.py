"""Distances between two summaries of one structure, on NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.basics.arrays import add_up, matmul, namespace
from glabcjax.simulators.data import each, flatten, parts, require_match, unflatten
from glabcjax.simulators.lengths import resized

NUM_SLICES = 32  # directions, whose mean is then within about a tenth of that over all
# In 32 bits, squares of numbers outside this range underflow or overflow. Powers of two rescale
# them exactly.
SMALL = 2.0**-45
LARGE = 2.0**45
RESCALE = 2.0**-75


def measure(fn: Callable[[Any, Any], Any], summary: Any, target: Any, scale: Any) -> Any:
    """A user's distance of a flat, unscaled summary; NaN marks a failed simulation."""
    xp = namespace(summary)
    scale = xp.where(xp.isnan(scale), 1, scale)
    simulated = unflatten(summary / scale, target)
    observed = unflatten(xp.asarray(flatten(target), summary.dtype) / scale, target)
    distance = xp.asarray(fn(simulated, observed), summary.dtype)
    if distance.shape != ():
        raise ValueError(f"distance must return one number, got shape {distance.shape}.")
    return xp.where(xp.isfinite(summary).all() & (distance >= 0), distance, xp.nan)


def measure_gap(name: str, gap: Any, centred: Any, scale: Any, kept: Any) -> Any:
    """A built-in distance of a flat summary less the observed one, so that no origin is in the way.

    `centred` is the observed summary less a constant for each column. `kept` is None, or the
    entries or, for samples, the rows that count.
    """
    xp = namespace(gap)
    scale = xp.where(xp.isnan(scale), 1, scale)
    if name in ENTRYWISE:
        distance = ENTRYWISE[name](gap / scale if kept is None else (gap / scale)[kept])
    else:
        observed = xp.asarray(flatten(centred), gap.dtype)
        both = (rows(unflatten(values / scale, centred)) for values in (gap + observed, observed))
        distance = EXCHANGEABLE[name](*(part if kept is None else part[kept] for part in both))
    return xp.where(xp.isfinite(gap).all(), distance, xp.nan)


def measure_from(name: str, origin: Any, centred: Any, scale: Any, kept: Any, summary: Any) -> Any:
    return measure_gap(name, summary - origin, centred, scale, kept)


def measure_any_length(distance: Any, observed: Any, scale: np.ndarray, simulated: Any) -> Any:
    """A distance between samples, or the user's, for arrays that differ in their first axes."""
    scales = unflatten(np.where(np.isnan(scale), 1, scale), observed)
    simulated = each(lambda part, own: part / resized(own, part), simulated, scales)
    observed = each(np.divide, observed, scales)
    if callable(distance):
        _require_no_broadcasting(distance, simulated, observed)
        found = np.asarray(distance(simulated, observed), float)
        if found.shape != ():
            raise ValueError(f"distance must return one number, got shape {found.shape}.")
        return found if found >= 0 else np.nan
    if not len(parts(simulated)[0]):
        return np.inf
    return EXCHANGEABLE[distance](rows(simulated), rows(observed))


def _require_no_broadcasting(distance: Any, simulated: Any, observed: Any) -> None:
    """A distance that takes a lone row, but no other unequal length, only broadcasts it."""

    def is_lone(part: np.ndarray, other: np.ndarray) -> bool:
        return part.shape[:1] == (1,) != other.shape[:1]

    def lengthened(part: np.ndarray, other: np.ndarray) -> np.ndarray:
        return part.repeat(len(other) + 2, axis=0) if is_lone(part, other) else part

    if any(is_lone(x, y) or is_lone(y, x) for x, y in zip(parts(simulated), parts(observed))):
        try:
            distance(each(lengthened, simulated, observed), each(lengthened, observed, simulated))
        except ValueError:
            require_match("data", simulated, observed)


def _unit(largest: Any) -> Any:
    xp = namespace(largest)
    return xp.where(largest < SMALL, RESCALE, xp.where(largest > LARGE, 1 / RESCALE, 1)).astype(
        largest.dtype
    )


def euclidean(gap: Any) -> Any:
    unit = _unit(add_up(abs(gap)))
    gap = gap * (1 / unit)
    return unit * namespace(gap).sqrt(add_up(gap * gap))


def rms(gap: Any) -> Any:
    return euclidean(gap) / gap.size**0.5


def wasserstein(x: Any, y: Any) -> Any:
    """The 1-Wasserstein distance, averaged over fixed directions for multivariate rows."""
    xp = namespace(x)
    if x.shape[1] > 1:
        directions = np.random.RandomState(0).normal(size=(x.shape[1], NUM_SLICES))
        directions = (directions / np.linalg.norm(directions, axis=0)).astype(x.dtype)
        x = matmul(x, directions)
        y = matmul(y, directions)
    x = xp.sort(x, axis=0)
    y = xp.sort(y, axis=0)
    if len(x) == len(y):
        return abs(x - y).mean()
    # The area between the quantile functions, whose steps are at multiples of 1 / total.
    total = len(x) * len(y)
    edges = np.union1d(np.arange(0, total, len(x)), np.arange(0, total, len(y)))
    gaps = abs(x[edges // len(y)] - y[edges // len(x)]).mean(axis=1)
    return (gaps * np.diff(edges, append=total)).sum() / total


def energy(x: Any, y: Any) -> Any:
    """The square root of 2 E|X - Y| - E|X - X'| - E|Y - Y'|."""
    xp = namespace(x)
    unit = _unit(xp.maximum(abs(x).max(), abs(y).max()))

    def mean_gap(a: Any, b: Any) -> Any:
        return unit * xp.sqrt((((a[:, None] - b[None]) / unit) ** 2).sum(-1)).mean()

    return xp.sqrt(xp.maximum(2 * mean_gap(x, y) - mean_gap(x, x) - mean_gap(y, y), 0))


def rows(data: Any) -> Any:
    """One exchangeable observation a row; the entries of a dict are columns."""
    columns = parts(data)
    lengths = {column.shape[:1] for column in columns}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "distance='wasserstein' and 'energy' compare samples along the first axis, which "
            f"every entry must share; got shapes {[column.shape for column in columns]}."
        )
    return namespace(columns[0]).concatenate([c.reshape(len(c), -1) for c in columns], axis=1)


ENTRYWISE: dict[str, Callable[[Any], Any]] = {
    "euclidean": euclidean,
    "rms": rms,
    "mean_absolute": lambda gap: abs(gap).mean(),
    "max": lambda gap: abs(gap).max(),
}
EXCHANGEABLE: dict[str, Callable[[Any, Any], Any]] = {"wasserstein": wasserstein, "energy": energy}
DISTANCES = (*ENTRYWISE, *EXCHANGEABLE)
