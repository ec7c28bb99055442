"""The linear map under which a posterior is nearly a standard normal."""

import functools
import math

import numpy as np

from glabcjax.learning.sampling.nuts import MOST_DENSE, stretched

MOST_CHANGE = 30.0  # of a spread in one update, from the length of a leapfrog step


class Metric:
    """With a centre it is also a Gaussian, which can guide global moves."""

    def __init__(self, factor: np.ndarray, centre: np.ndarray | float = 0.0) -> None:
        """`factor` is a root of a covariance, or else the diagonal of one."""
        self.is_dense = len(factor) <= MOST_DENSE
        self.factor = np.diag(factor) if self.is_dense and factor.ndim == 1 else factor
        self.centre = centre

    def stretch(self, white: np.ndarray) -> np.ndarray:
        return stretched(white.astype(self.factor.dtype), self.factor)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return stretched((points - self.centre).astype(float), self._inverse)

    def pull(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients by the white coordinates."""
        return stretched(gradients, self.factor.T)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.centre + self.stretch(rng.normal(size=(count, len(self.factor))))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return -0.5 * (self.whiten(points) ** 2).sum(axis=1) - self._log_volume

    def in_units(self, units: np.ndarray) -> "Metric":
        """For coordinates that are these multiples of its own."""
        return self._with((self.factor.T * units).T)

    def rescaled(self, points: np.ndarray, gradients: np.ndarray, step: float) -> "Metric":
        """A normal's spread is the root of its draws' spread over its gradients'.

        They are shaped (draw, chain, number). Each chain is read alone, so that the distances
        between modes do not count.
        """
        spreads = self.whiten(points - points[0]).std(axis=0)
        ratios = np.log(spreads / self.pull(gradients).std(axis=0, dtype=float))
        middle = np.ma.median(np.ma.masked_invalid(ratios), axis=0).filled(0)
        return self._with(self.factor * _limited(np.exp(middle / 2), step))

    def whitened(self, curvatures: list[np.ndarray], step: float) -> "Metric":
        """By the root mean square of some Hessians, since their mean may cancel on a saddle."""
        squares = sum(table @ table for table in curvatures) / len(curvatures)
        values, directions = np.linalg.eigh(squares)
        return self._with(self.factor @ directions * _limited(abs(values) ** -0.25, step))

    def _with(self, factor: np.ndarray) -> "Metric":
        return Metric(factor.astype(self.factor.dtype))

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        factor = self.factor.astype(float)
        return np.linalg.inv(factor) if self.is_dense else 1 / factor

    @functools.cached_property
    def _log_volume(self) -> float:
        factor = self.factor.astype(float)
        log_size = np.linalg.slogdet(factor)[1] if self.is_dense else np.log(factor).sum()
        return float(log_size) + len(factor) / 2 * math.log(2 * math.pi)


def _limited(spreads: np.ndarray, step: float) -> np.ndarray:
    return np.clip(spreads, step / MOST_CHANGE, step * MOST_CHANGE)
