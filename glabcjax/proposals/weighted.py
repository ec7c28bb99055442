"""Arithmetic on weighted points that every family needs."""

from typing import Any

import jax
import numpy as np

from glabcjax.basics.arrays import matmul, namespace


def generator(key: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def condense(rng: np.random.Generator, weights: np.ndarray, most: int) -> tuple[Any, np.ndarray]:
    """At most `most` rows, with weights that stand for all. Heavy rows are always kept."""
    weights = weights / weights.sum()
    if np.count_nonzero(weights) <= most:
        index = np.flatnonzero(weights)
        return index, weights[index]
    chances = np.minimum(weights * (most - 1), 1)
    index = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0))
    kept = weights[index] / chances[index]
    return index, kept / kept.sum()


def moments(points: Any, weights: Any) -> tuple[Any, Any]:
    """The mean, and a covariance that is positive definite however few points have weight."""
    xp = namespace(weights)
    weights = weights / weights.sum()
    mean = matmul(weights, points)
    covariance = matmul((weights[:, None] * (points - mean)).T, points - mean)
    share = xp.maximum(shrinkage(1 / (weights**2).sum(), len(mean)), 8 * xp.finfo(mean.dtype).eps)
    diagonal = share * xp.diagonal(covariance) + resolution(mean) ** 2
    return mean, (1 - share) * covariance + xp.diag(diagonal)


def shrinkage(count: Any, size: int) -> Any:
    """How far to pull a covariance towards a safer one. It must fade fast to allow thin ridges."""
    return 1 / (1 + (count / (size + 1)) ** 2)


def resolution(location: Any) -> Any:
    """The least spread that JAX's floats can represent well about `location`."""
    precision = np.finfo(jax.numpy.result_type(float))
    squarable = np.finfo(location.dtype).tiny ** 0.5 * 8  # whose square does not underflow
    return 32 * float(precision.eps) * abs(location) + float(max(squarable, 256 * precision.tiny))
