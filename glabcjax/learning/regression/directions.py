"""Singular vectors of a matrix that has a column for each output."""

import numpy as np

LARGE = 2**22  # elements, from which the direct way takes seconds that no clock can cut short
FAINTEST = 1e-7  # of the strongest direction, under which a product's rounding hides one


def strong_directions(
    matrix: np.ndarray, floor: float = -1.0, most: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first `most` of an SVD whose strengths exceed `floor`.

    A large, wide matrix has its faintest directions returned as zeros.
    """
    if matrix.size < LARGE or matrix.shape[1] < 2 * len(matrix):
        left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
        count = np.sum(strengths[:most] > floor)
        return left[:, :count], strengths[:count], right[:count]
    wide = np.asarray(matrix, float)
    squares, left = np.linalg.eigh(wide @ wide.T)
    strengths = np.sqrt(np.maximum(squares[::-1], 0))
    strengths *= strengths > FAINTEST * strengths[0]
    strengths = strengths[: np.sum(strengths[:most] > floor)]
    left = left[:, ::-1][:, : len(strengths)]
    right = (left / np.where(strengths, strengths, np.inf)).T @ wide
    return left, strengths, right.astype(matrix.dtype, copy=False)
