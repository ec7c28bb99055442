"""Choosing the centres, spreads and rotations that put columns on one footing."""

import numpy as np

from glabcjax.storage.frozen.scaling import Standardiser

MOST_ROWS = 2000  # give a centre and a spread to within 3%
ROUNDINGS = 2  # of its own precision, within which a column is constant


def fit_standardiser(values: np.ndarray) -> Standardiser:
    """It keeps the precision of `values`, so a large origin or an extreme unit costs nothing."""
    real = np.result_type(values.dtype, np.float32)
    values = some_rows(values).astype(float)
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    reach = abs(values - centre).max(axis=0)
    deviation = reach * ((values - centre) / np.where(reach > 0, reach, 1)).std(axis=0)
    spread = np.where(high > low, (high - low) / 3.29, deviation)
    rounding = ROUNDINGS * np.finfo(real).eps * abs(centre) + np.finfo(real).tiny
    spread[spread <= rounding] = np.inf
    return Standardiser(centre.astype(real), spread.astype(real))


def outlyingness(rows: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Each entry's distance from its column's median, over the spread on its own side."""
    low, centre, high = np.quantile(sample, [0.03, 0.5, 0.97], axis=0)
    counts = np.all(sample == np.round(sample), axis=0) & np.all(rows == np.round(rows), axis=0)
    least = np.maximum(np.maximum((high - low) / 4, sample.std(axis=0) * (high == low)), counts)
    spread = np.maximum(np.where(rows > centre, high - centre, centre - low), least)
    return 1.88 * abs(rows - centre) / (spread + 1e-9 * abs(centre) + 1e-300)


def some_rows(values: np.ndarray, most: int = MOST_ROWS) -> np.ndarray:
    return values[:: -(-len(values) // most)]


def whitening(residuals: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The triangular map that gives these rows unit covariance, once `floor` is added to it."""
    count, size = residuals.shape
    covariance = residuals.T.astype(float) @ residuals / count
    share = 1e-6 + (size / (count + size)) ** 2
    covariance += np.diag(share * np.diag(covariance) + floor**2 + 1e-30)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T.astype(np.float32)
