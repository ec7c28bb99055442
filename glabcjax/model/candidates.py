"""Simulated parameter sets on the host, as importance samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.model.model import Model, Point
from glabcjax.model.weightings import log_kernel


class Candidates(NamedTuple):
    """One row for each parameter set."""

    vector: np.ndarray
    log_prior: np.ndarray
    distance: np.ndarray
    log_ratio: np.ndarray  # log prior - log proposal
    summary: np.ndarray  # without columns if the summaries are too long to keep
    executed: np.ndarray

    @classmethod
    def join(cls, pieces: Sequence["Candidates"]) -> "Candidates":
        return pieces[0] if len(pieces) == 1 else cls(*map(np.concatenate, zip(*pieces)))

    @property
    def size(self) -> int:
        return len(self.distance)

    @property
    def point(self) -> Point:
        return Point(self.vector, self.log_prior, self.distance)

    @property
    def heights(self) -> np.ndarray:
        """log(prior w), where a distance is minus the log of a weight w."""
        return np.fmax(self.log_prior - self.distance.astype(float), -np.inf)

    def rows(self, index: Any) -> "Candidates":
        if not isinstance(index, np.ndarray):
            return Candidates(*(column[index] for column in self))
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Candidates(*(column.take(index, axis=0) for column in self))  # faster than indexing

    def log_weights(self, model: Model, epsilon: float | None = None) -> np.ndarray:
        """log(prior K / proposal), at the model's epsilon or another."""
        width = np.asarray(model.width if epsilon is None else epsilon, self.distance.dtype)
        return self.log_ratio + log_kernel(model.weighting, self.distance, width)


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, or all zeros if none is positive."""
    top = log_weights.max(initial=-np.inf)
    if top == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp((log_weights - top).astype(float))
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    squares = float(np.square(weights).sum())
    return float(weights.sum()) ** 2 / squares if squares > 0 else 0.0


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Row indices by systematic resampling, shuffled."""
    running = np.cumsum(weights)
    marks = (np.arange(count) + 1 - rng.random()) / count * running[-1]
    return rng.permutation(np.minimum(np.searchsorted(running, marks), len(weights) - 1))
