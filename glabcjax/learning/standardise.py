"""Putting columns of any units and tails on one footing, for NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import namespace

EDGE = 4.0  # in spreads: normal values pass unchanged, and wilder ones are drawn in
MOST_ROWS = 2000  # give a centre and a spread to within 3%


class Standardiser(NamedTuple):
    centre: Any
    spread: Any  # inf for a constant column

    @classmethod
    def of(cls, values: np.ndarray) -> "Standardiser":
        values = some_rows(values).astype(float)
        low, centre, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        spread = np.where(high > low, (high - low) / 3.29, values.std(axis=0))
        spread = np.where(spread > 1e-6 * abs(centre) + 1e-36, spread, np.inf)
        return cls(centre.astype(np.float32), spread.astype(np.float32))

    def __call__(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return tame((values - self.centre) / self.spread)


def tame(values: Any) -> Any:
    """The identity up to `EDGE`, and logarithmic beyond."""
    xp = namespace(values)
    inside = xp.clip(values, -EDGE, EDGE)
    return inside + xp.copysign(xp.log1p(xp.minimum(abs(values - inside), 1e30)), values)


def some_rows(values: np.ndarray, most: int = MOST_ROWS) -> np.ndarray:
    return values[:: -(-len(values) // most)]


def quadratic(values: Any) -> Any:
    """The columns, then all their products."""
    rows, columns = np.triu_indices(values.shape[1])
    return namespace(values).concatenate([values, values[:, rows] * values[:, columns]], axis=1)


def whitening(residuals: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The triangular map that gives these rows unit covariance, once `floor` is added to it."""
    count, size = residuals.shape
    covariance = residuals.T.astype(float) @ residuals / count
    share = 1e-6 + (size / (count + size)) ** 2
    covariance += np.diag(share * np.diag(covariance) + floor**2 + 1e-30)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
