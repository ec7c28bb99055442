"""The paper's weighted kernel density estimate, and a single Gaussian."""

import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.weighted import condense, generator, moments

NUM_POINTS = 1024  # each costs an exponential for every candidate


def smooth(points: Numbers, weights: Numbers) -> Gaussians:
    """A Gaussian at each point, with Silverman's bandwidth. Takes NumPy or JAX arrays."""
    size = points.shape[1]
    count = weights.sum() ** 2 / (weights**2).sum()
    factor = (4 / ((size + 2) * count)) ** (2 / (size + 4))
    return Gaussians.of(weights, points, factor * moments(points, weights)[1][None])


def fit_kde(key: Array, points: np.ndarray, weights: np.ndarray) -> Gaussians:
    index, kept = condense(generator(key), weights, NUM_POINTS)
    return smooth(points[np.resize(index, NUM_POINTS)], np.pad(kept, (0, NUM_POINTS - len(kept))))


def fit_gaussian(key: Array, points: np.ndarray, weights: np.ndarray) -> Gaussians:
    mean, covariance = moments(points, weights)
    return Gaussians.of(np.ones(1), mean[None], covariance[None])
