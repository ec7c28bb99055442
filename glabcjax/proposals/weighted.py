"""Arithmetic on weighted points that every family needs."""

from typing import TypeVar

import jax
import numpy as np

from glabcjax.basics.arrays import matmul, namespace

Own = TypeVar("Own", bound=np.ndarray | jax.Array)  # NumPy arrays give NumPy arrays


def generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def condense(
    rng: np.random.Generator, weights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` rows, with weights that stand for all. Heavy rows are always kept."""
    weights = weights / weights.sum()
    if np.count_nonzero(weights) <= most:
        index = np.flatnonzero(weights)
        return index, weights[index]
    chances = np.minimum(weights * (most - 1), 1)
    index = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0))
    kept = weights[index] / chances[index]
    return index, kept / kept.sum()


def moments(points: Own, weights: Own) -> tuple[Own, Own]:
    """The mean, and a covariance that is positive definite however few points have weight."""
    xp = namespace(weights)
    shares = weights / weights.sum()
    mean = matmul(shares, points)
    gaps = points - mean
    covariance = matmul((shares[:, None] * gaps).T, gaps)
    pull = xp.maximum(shrinkage(1 / xp.sum(shares**2), len(mean)), 8 * xp.finfo(mean.dtype).eps)
    diagonal = pull * xp.diagonal(covariance) + resolution(mean) ** 2
    return mean, (1 - pull) * covariance + xp.diag(diagonal)


def shrinkage(count: Own, size: int) -> Own:
    """How far to pull a covariance towards a safer one. It must fade fast to allow thin ridges."""
    return 1 / (1 + namespace(count).square(count / (size + 1)))


def resolution(location: Own) -> Own:
    """The least spread that JAX's floats can represent well about `location`."""
    precision = np.finfo(jax.numpy.result_type(float))
    squarable = np.finfo(location.dtype).tiny ** 0.5 * 8  # whose square does not underflow
    least = float(max(squarable, 256 * precision.tiny))
    return 32 * float(precision.eps) * namespace(location).abs(location) + least
