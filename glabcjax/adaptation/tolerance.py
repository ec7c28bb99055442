"""The falling auxiliary tolerances, and the choice of epsilon."""

import decimal
from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.basics.arrays import namespace
from glabcjax.model.candidates import Candidates, effective_size, normalise
from glabcjax.model.model import Model
from glabcjax.model.weightings import log_kernel

HEADROOM = 1.5  # the pooled sample stays whole up to this multiple of the tolerance
NEGLIGIBLE = 40  # a fall in log K that leaves nothing to add to a sum


def from_zero(model: Model, distances: Any) -> Any:
    """What the rules here take. Minus a log likelihood has no zero of its own, so the least is."""
    if not model.num_particles:
        return distances
    xp = namespace(distances)
    least = distances.min(initial=xp.inf)
    return distances - xp.where(least < xp.inf, least, 0)


def count_alive(distances: Any, previous: Any, alpha: Any, final: Any, least: int) -> Any:
    """The paper's rule: a share `alpha` of those within `previous` stay, and at least `least`."""
    xp = namespace(distances)
    alive = ((distances <= previous) & (distances < xp.inf)).sum()
    rank = xp.minimum(xp.maximum(alpha * alive, least), len(distances)).astype(int) - 1
    lowered = xp.where(alpha > 0, xp.minimum(xp.sort(distances)[rank], previous), 0)
    return xp.maximum(lowered, final)


def weigh_alive(weighting: str, distances: np.ndarray, previous: float, alpha: float) -> float:
    """The same rule, with each candidate counted by its K relative to the nearest one's.

    For the uniform weighting that is the plain count. Distances between long summaries are all
    alike, so a plain count would stall while a smooth weighting still kept every candidate.
    """

    def alive(tolerance: float) -> float:
        logs = log_kernel(weighting, distances, tolerance)
        if (top := logs.max()) == -np.inf:
            return 0.0
        return float(np.exp(logs[logs > top - NEGLIGIBLE] - top, dtype=np.float32).sum(dtype=float))

    distances = distances.astype(float)
    return _bisect(alive, alpha * alive(previous), distances, previous)[0]


def keep_effective_share(
    model: Model, particles: Candidates, previous: float, alpha: float
) -> float:
    """SMC's rule: the tolerance that keeps a share `alpha` of the particles' effective size."""

    def effective(tolerance: float) -> float:
        return effective_size(normalise(particles.log_weights(model, tolerance)))

    wanted = alpha * effective(previous)
    final = model.epsilon or 0.0
    if effective(final) >= wanted:
        return final
    distances = from_zero(model, particles.distance.astype(float))
    low, high = _bisect(effective, wanted, distances, previous)
    return max(low if effective(low) >= min(wanted / 2, 10) else high, final)


def _bisect(
    size: Callable[[float], float], wanted: float, distances: np.ndarray, previous: float
) -> tuple[float, float]:
    """Tolerances just below and above where `size` is `wanted`. The lower steps over ties."""
    positive = distances[(distances > 0) & (distances < np.inf)]
    if not len(positive):
        return 0.0, 0.0
    low = positive.min() / 1e3
    high = min(previous, 100 * positive.max())
    if size(low) >= wanted:
        return 0.0, low
    while high > 1.01 * low:
        middle = low**0.5 * high**0.5
        low, high = (low, middle) if size(middle) >= wanted else (middle, high)
    return low, high


def next_tolerance(
    pooled: MultipleImportanceSample, previous: float, alpha: float, final: float, needed: float
) -> float:
    """Fall by the alive-count rule, but only as far as leaves `needed` effective points."""
    if alpha == 0:
        return final
    distances = from_zero(pooled.model, pooled.rows.distance)
    if previous <= final or not len(distances):
        return previous
    lowest = max(weigh_alive(pooled.model.weighting, distances, previous, alpha), final)
    # The effective size is not monotone in the tolerance, so this scans and does not bisect.
    for tolerance in (lowest, *_grid(distances, lowest, previous)):
        if effective_size(pooled.weights(tolerance)) >= needed:
            return float(tolerance)
    return previous


def affordable_epsilon(
    pooled: MultipleImportanceSample, highest: float, simulations: float, wanted: float
) -> float:
    """The smallest epsilon at which `simulations` should give a chain `wanted` effective draws."""
    distances = pooled.rows.distance
    if not len(distances) or highest == 0:
        return highest

    def passes(epsilon: float) -> bool:
        # A chain's draws are worth about half as much as the importance sample behind them.
        enough = simulations * pooled.efficiency(epsilon) / 2 >= wanted
        return enough and effective_size(pooled.weights(epsilon)) >= min(wanted / 8, 100)

    grid = _grid(distances, 0, highest)
    first = next((index for index, epsilon in enumerate(grid) if passes(epsilon)), len(grid) - 1)
    finer = np.geomspace(grid[first - 1], grid[first], 8) if first else [0.0, grid[0]]
    return tidy(next((epsilon for epsilon in finer if passes(epsilon)), grid[first]))


def tidy(epsilon: float) -> float:
    """Three digits, rounded up, so that no distance that was within it falls out."""
    return float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(repr(float(epsilon))))


def _grid(distances: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """Rising tolerances that span the distances, however long their tail."""
    positive = distances[distances > 0].astype(float)
    if not len(positive):
        return np.array([lowest])
    top = min(highest, 4 * np.quantile(positive, 0.9))
    bottom = max(lowest, min(np.quantile(positive, 0.002) / 20, top))
    return np.geomspace(bottom, max(top, bottom), 24)
