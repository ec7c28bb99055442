"""What a quadratic trend misses of a mean that is smooth and known precisely.

It is a sum of broad bumps. Least squares finds it far more exactly than a network would.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.regression.ridge import ridge

MOST_INPUTS = 6  # beyond which the bumps are too few
BUMPS = 96
ROWS_A_BUMP = 3  # at least
# What must be explained along a direction, on rows left out.
LEAST_SHARE = 0.02  # of its variance
STANDARD_ERRORS = 3.0


class RadialBasis(NamedTuple):
    centres: Numbers
    mean: Numbers  # of each bump
    coefficients: Numbers

    @classmethod
    def fit(cls, inputs: np.ndarray, residuals: np.ndarray) -> tuple["RadialBasis", np.ndarray]:
        """The bend, and each row's residual from a fit that left it out."""
        centres = inputs[np.linspace(0, len(inputs) - 1, BUMPS).astype(int)]
        bumps = _bumps(inputs, centres)
        mean = bumps.mean(axis=0)
        directions = np.linalg.eigh(residuals.T @ residuals)[1]
        along = residuals @ directions
        fit = ridge(bumps - mean, along)
        gains = along**2 - (along - fit.held_out) ** 2
        error = gains.std(axis=0) / len(gains) ** 0.5
        least = np.maximum(LEAST_SHARE * along.var(axis=0), STANDARD_ERRORS * error)
        is_clear = gains.mean(axis=0) > least
        back = (directions * (is_clear & (len(inputs) >= ROWS_A_BUMP * BUMPS))).T
        return cls(centres, mean, fit.coefficients @ back), residuals - fit.held_out @ back

    def __call__(self, inputs: Either) -> Either:
        return matmul(_bumps(inputs, self.centres) - self.mean, self.coefficients)


def _bumps(inputs: Either, centres: Numbers) -> Either:
    squares = ((inputs[:, None] - centres) ** 2).mean(axis=2)
    return namespace(inputs).exp(-squares / 2)
