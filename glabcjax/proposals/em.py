"""Gaussian mixtures by expectation-maximisation on weighted points, in NumPy.

Points are columns, shaped (size, count), and should be roughly whitened.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.proposals.weighted import shrinkage

JITTER = 1e-10  # keeps a covariance of tied points invertible
LARGEST_EXPANDED = 32  # dimensions, beyond which the points' products take too much memory
CONVERGED = 2e-4  # gain in log density a point


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's log height, and half its squared distance to each point."""
        factors = np.linalg.cholesky(self.covariances)
        whitened = np.linalg.inv(factors) @ (points - self.means[:, :, None])
        log_volumes = np.log(np.diagonal(factors, axis1=1, axis2=2) * (2 * np.pi) ** 0.5).sum(1)
        heights = np.log(self.weights) - log_volumes
        return heights[:, None], 0.5 * np.einsum("kdn,kdn->kn", whitened, whitened)


def log_sum(terms: Numbers) -> np.ndarray:
    xp = namespace(terms)
    top = terms.max(axis=0)
    return top + xp.log(xp.exp(xp.maximum(terms - top, -60)).sum(axis=0))


def ladder(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, most: int, iterations: int
) -> Iterator[Mixture]:
    """Mixtures of 1, 2, 4, ... components, as many as the weights can support, up to `most`."""
    effective_size = weights.sum() ** 2 / (weights**2).sum()
    most = min(most, max(2, int(effective_size / (2 * len(points) + 4))))
    nearest = np.full(len(weights), np.inf)  # each point's squared distance to a seed
    labels = np.zeros(len(weights), int)
    stretched = _stretch_outliers(points, weights)
    for count in range(1, most + 1):
        # Seeds go where weight is far from every earlier seed, which finds small distant modes.
        chances = np.cumsum(weights * nearest if count > 1 else weights)
        if chances[-1] <= 0:
            return
        seed = stretched[:, np.searchsorted(chances, rng.random() * chances[-1])]
        gaps = ((stretched - seed[:, None]) ** 2).sum(axis=0)
        labels[gaps < nearest] = count - 1
        nearest = np.minimum(nearest, gaps)
        if count.bit_count() == 1:  # a power of two
            start = _maximise(points, weights * (labels == np.arange(count)[:, None]), weights)
            yield improve(start, points, weights, iterations if count > 1 else 0)


def _stretch_outliers(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Lengthen directions of high kurtosis. Among many others, a small mode's would not tell."""
    size = len(points)
    fourth = (points * (weights * (points**2).sum(axis=0))) @ points.T / weights.sum()
    values, directions = np.linalg.eigh(fourth)
    excess = np.maximum(values - np.median(values), 0)
    return (1 + np.minimum(excess**2 / size, size))[:, None] * (directions.T @ points)


def improve(mixture: Mixture, points: np.ndarray, weights: np.ndarray, iterations: int) -> Mixture:
    # With the points' products at hand, each step of EM is one matrix product.
    products = _products(points) if iterations and len(points) <= LARGEST_EXPANDED else None
    last = -np.inf
    for _ in range(iterations):
        if products is None:
            shares = np.subtract(*mixture.terms(points))
        else:
            shares = _coefficients(mixture) @ products
        top = shares.max(axis=0)
        shares = np.maximum((shares - top).astype(np.float32), -60)
        total = np.exp(shares, out=shares).sum(axis=0)
        mixture = _maximise(points, shares * (weights / total), weights, products)
        score = weights @ (top + np.log(total)) / weights.sum()
        if score - last < CONVERGED:
            break
        last = score
    return mixture


@functools.cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(size)


def _products(points: np.ndarray) -> np.ndarray:
    """The upper triangle of (1, x)(1, x)' for each point."""
    padded = np.vstack([np.ones(points.shape[1]), points])
    rows, columns = _triangle(len(padded))
    return padded[rows] * padded[columns]


def _coefficients(mixture: Mixture) -> np.ndarray:
    """Each component's log density, as a combination of `_products`."""
    size = mixture.means.shape[1]
    roots = np.linalg.inv(np.linalg.cholesky(mixture.covariances))
    affine = np.concatenate([-roots @ mixture.means[:, :, None], roots], axis=2)
    form = -(affine.mT @ affine) * (1 - _identity(size + 1) / 2)
    form[:, 0, 0] += np.log(mixture.weights) + np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)
    return form[:, *_triangle(size + 1)]


def _maximise(
    points: np.ndarray, shares: np.ndarray, weights: np.ndarray, products: np.ndarray | None = None
) -> Mixture:
    """The M step, with each covariance pulled towards the pooled one as its points get few."""
    size = len(points)
    masses = shares.sum(axis=1)
    alive = masses > 1e-9 * weights.sum()
    if not alive.all():
        shares = shares[alive]
        masses = masses[alive]
    means = shares @ points.T / masses[:, None]
    own = _covariances(points, shares, masses, means, products)
    total = masses.sum()
    identity = _identity(size)
    pooled = np.dot(masses / total, own.reshape(len(own), -1)).reshape(size, size)
    pooled += shrinkage(total**2 / (weights @ weights), size) * (pooled * identity)
    pull = shrinkage(masses**2 / (shares @ weights), size)[:, None, None]
    jitter = JITTER * (1 + 1e-3 * (means**2).sum(axis=1).max()) * identity
    return Mixture(masses / total, means, (1 - pull) * own + pull * pooled + jitter)


def _covariances(
    points: np.ndarray,
    shares: np.ndarray,
    masses: np.ndarray,
    means: np.ndarray,
    products: np.ndarray | None,
) -> np.ndarray:
    size = len(points)
    sums = np.empty((len(means), size, size))
    if products is None:
        for component, mean in enumerate(means):
            gaps = points - mean[:, None]
            sums[component] = (gaps * shares[component]) @ gaps.T
        return sums / masses[:, None, None]
    rows, columns = _triangle(size)
    sums[:, rows, columns] = sums[:, columns, rows] = shares @ products[size + 1 :].T
    return sums / masses[:, None, None] - means[:, :, None] * means[:, None]
