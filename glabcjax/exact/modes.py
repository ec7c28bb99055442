"""A Gaussian for each mode that gradient chains have found, from which their global moves come.

Among dozens of parameters, a mixture that is fitted to the draws alone does not see their modes.
The chains show them: before any global move, each has stayed in its own.
"""

import numpy as np

from glabcjax.exact.metric import Metric
from glabcjax.proposals.em import log_sum

MOST_SHAPED = 256  # parameters, beyond which there is one Gaussian, of the metric's shape
APART = 5.0  # spreads, between two modes
DRAWS_A_POINT = 2  # that are worth an independent one


class Modes:
    def __init__(self, metric: Metric, points: np.ndarray, labels: np.ndarray) -> None:
        names, counts = np.unique(labels, return_counts=True)
        self.parts = [_gaussian(metric, points[labels == name]) for name in names]
        self.shares = (counts / counts.sum() + 1 / len(names)) / 2  # so that none dies out

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        drawn = [part.draw(rng, own) for part, own in zip(self.parts, counts)]
        return rng.permutation(np.concatenate(drawn))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self._terms(points))

    def labels(self, points: np.ndarray) -> np.ndarray:
        return self._terms(points).argmax(axis=0)

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [part.log_prob(points) for part in self.parts]


def labels_of_chains(metric: Metric, path: np.ndarray) -> np.ndarray:
    """For each chain of a path shaped (draw, chain, number), the first that shares its mode.

    The gaps between chains in its two halves are multiplied, so that chance adds no distance.
    """
    _, count, size = path.shape
    if size > MOST_SHAPED:
        return np.zeros(count, int)
    early, late = (
        metric.whiten(half.mean(axis=0, dtype=float)) for half in np.array_split(path, 2)
    )
    squares = np.vecdot(early[:, None] - early, late[:, None] - late)
    labels = np.arange(count)
    for chain in range(count):
        is_near = (squares[chain] < APART**2 + 2 * size**0.5) & (labels == np.arange(count))
        labels[chain] = is_near.argmax()
    return labels


def _gaussian(metric: Metric, points: np.ndarray) -> Metric:
    """Of the metric's shape, but for what chance cannot explain (Ledoit and Wolf 2004)."""
    count, size = points.shape
    centre = points.mean(axis=0, dtype=float)
    if size > MOST_SHAPED:
        return Metric(metric.factor, centre)
    white = metric.whiten(points - centre)
    covariance = white.T @ white / count
    variance = np.trace(covariance) / size or 1.0
    excess = covariance - variance * np.eye(size)
    chance = variance**2 * size * (size + 1) * DRAWS_A_POINT / count
    kept = max(1 - chance / (np.square(excess).sum() + 1e-300), 0)
    root = np.linalg.cholesky(variance * np.eye(size) + kept * excess)
    return Metric(metric.factor @ root, centre)
