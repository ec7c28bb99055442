"""A quadratic trend of the outputs on the parameters."""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul
from glabcjax.learning.regression.ridge import ridge
from glabcjax.learning.regression.terms import terms_of


class Trend(NamedTuple):
    """A quadratic in whitened parameters. Its second-order part is shrunk on its own."""

    intercept: Numbers
    coefficients: Numbers

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> tuple["Trend", np.ndarray]:
        """The trend, and each row's residual from a fit that left it out."""
        size = inputs.shape[1]
        terms = terms_of(inputs)
        level = outputs.mean(axis=0)
        centre = terms.mean(axis=0)
        lines, curves = np.split(terms - centre, [size], axis=1)
        shared = np.linalg.lstsq(lines.T @ lines, lines.T @ curves)[0]
        first = ridge(lines, outputs - level)
        rest = outputs - level - lines @ first.coefficients
        second = ridge(curves - lines @ shared, rest)
        linear = first.coefficients - shared @ second.coefficients
        coefficients = np.concatenate([linear, second.coefficients])
        inflation = 1 / (1 - min(size / len(inputs), 0.5))
        trend = cls(level - centre @ coefficients, coefficients)
        return trend, inflation * (rest - second.held_out)

    def __call__(self, inputs: Either) -> Either:
        return self.intercept + matmul(terms_of(inputs), self.coefficients)
