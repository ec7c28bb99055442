"""How many particles a weight needs.

The variance of log w falls as one over their number. Importance sampling keeps a share
exp(-variance) of its draws, so it costs least where that variance is about 1.
"""

import math

import numpy as np

from glabcjax.exact.weigher import Unaffordable, Weigher

POINTS = 8  # at which the noise is measured
REPEATS = 8  # at each
COLLAPSE = 30.0  # how far below the best of its repeats a weight of zero is taken to lie


def variance_at(weigher: Weigher, vectors: np.ndarray) -> float:
    """The usual variance of log w, among repeats at the first few of these."""
    points = np.resize(vectors, (POINTS, vectors.shape[1]))
    if weigher.model.engine.skips and is_repeatable(weigher, points):
        return 0.0
    repeated = np.repeat(points, REPEATS, axis=0)
    logs = -weigher.weigh(repeated).distance.astype(float).reshape(POINTS, REPEATS)
    best = logs.max(axis=1, keepdims=True)
    is_alive = np.isfinite(best[:, 0])
    gaps = np.where(np.isfinite(logs), logs - np.nan_to_num(best), -COLLAPSE)
    return float(np.median(np.where(is_alive, gaps.var(axis=1, ddof=1), COLLAPSE**2)))


def is_repeatable(weigher: Weigher, vectors: np.ndarray) -> bool:
    """Whether two weights agree at each of these. It says nothing of anywhere else."""
    first, second = weigher.weigh(np.repeat(vectors, 2, axis=0)).distance.reshape(-1, 2).T
    return bool(np.isfinite(first).any()) and np.allclose(first, second, rtol=1e-6, atol=1e-3)


def require_within_reach(weigher: Weigher, wanted: int, variance: float) -> None:
    if wanted > weigher.weight.most_particles:
        raise Unaffordable(
            f"its weights are too noisy: their logarithm has a spread of "
            f"{variance**0.5:.3g} with {weigher.num_particles:,} particles"
        )


def rounded(count: float) -> int:
    """The nearest power of two, so that few programs are compiled."""
    return int(2 ** round(math.log2(max(count, 1))))
