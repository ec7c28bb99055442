"""Shrinking what is estimated for each output towards what the outputs share."""

import numpy as np

from glabcjax.learning.regression.directions import strong_directions

PLAINLY_APART = 1.5  # the variance of estimates over that of their errors, from which they differ


def pooled(first: np.ndarray, second: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """James and Stein's estimates, from two halves of the rows, about each column's mean.

    Outputs that are alike get exactly the same value, so that they share an edge.
    """
    estimates = (first + second) / 2
    for column in np.unique(columns):
        own = columns == column
        deviations = estimates[own] - estimates[own].mean()
        unit = abs(deviations).max()
        if own.sum() > 3 and unit > 0:
            noise = np.var((first - second)[own] / unit) / 4
            signal = np.var(deviations / unit)
            kept = 1 - noise / signal if signal > PLAINLY_APART * noise else 0
            estimates[own] -= (1 - kept) * deviations
    return estimates


def denoised(matrix: np.ndarray, room: int | None = None) -> np.ndarray:
    """A signal of low rank, from entries with noise of unit variance (Gavish and Donoho 2017).

    `room` is the dimension that the rows can vary in, if that is less than their length.
    """
    if not matrix.size:
        return matrix
    small, large = sorted([len(matrix), matrix.shape[1] if room is None else max(room, 1)])
    left, strengths, right = strong_directions(matrix, noise_edge(small, large))
    ratio = small / large
    scaled = strengths / large**0.5
    shrunk = large**0.5 * np.sqrt((scaled**2 - ratio - 1) ** 2 - 4 * ratio) / scaled
    return (left * shrunk).astype(right.dtype) @ right


def noise_edge(height: int, width: int) -> float:
    """The singular value that a matrix of such noise alone stays under."""
    return height**0.5 + width**0.5 + 1
