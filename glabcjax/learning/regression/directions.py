"""Singular vectors of a matrix that has a column for each output."""

import numpy as np

LARGE = 2**22  # elements, from which the direct way takes seconds that no clock can cut short
FAINTEST = 1e-7  # of the strongest direction, under which a product's rounding hides one


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As NumPy's. A large, wide matrix has its faintest directions returned as zeros."""
    if matrix.size < LARGE or matrix.shape[1] < 2 * len(matrix):
        return np.linalg.svd(matrix, full_matrices=False)
    matrix = np.asarray(matrix, float)
    squares, left = np.linalg.eigh(matrix @ matrix.T)
    left = left[:, ::-1]
    strengths = np.sqrt(np.maximum(squares[::-1], 0))
    is_seen = strengths > FAINTEST * strengths[0]
    right = (left / np.where(is_seen, strengths, np.inf)).T @ matrix
    return left, strengths * is_seen, right
