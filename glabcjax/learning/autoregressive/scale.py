"""The noise level of a whole data set, as a smooth function of the parameters."""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.regression.ridge import ridge

OUTLIER = 3.0  # a row's variance over the expected, beyond which it counts for less
REACH = 1.0  # in log scale, beyond what was seen


class LogScale(NamedTuple):
    slopes: Numbers  # on the terms
    intercept: Numbers
    ends: Numbers

    @classmethod
    def fit(cls, terms: np.ndarray, variances: np.ndarray) -> "LogScale":
        """From each row's mean squared residual."""
        logs = np.log(_floored(variances)) / 2
        centre = terms.mean(axis=0, dtype=float)
        slopes = ridge(terms - centre, (logs - logs.mean())[:, None]).coefficients[:, 0]
        intercept = logs.mean() - centre @ slopes
        expected = np.clip(terms @ slopes + intercept, logs.min(), logs.max())
        ends = [expected.min() - REACH, expected.max() + REACH]
        return cls(*(np.asarray(part, np.float32) for part in (slopes, intercept, ends)))

    def __call__(self, terms: Either) -> Either:
        return namespace(terms).clip(matmul(terms, self.slopes) + self.intercept, *self.ends)

    def shifted(self, change: float) -> "LogScale":
        change32 = np.float32(change)
        return self._replace(intercept=self.intercept + change32, ends=self.ends + change32)

    def weights(self, terms: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Of rows in a regression: their precisions, and less for one that is far noisier."""
        return 1 / np.maximum(np.exp(2 * self(terms).astype(float)), _floored(variances) / OUTLIER)


def _floored(variances: np.ndarray) -> np.ndarray:
    return np.maximum(variances, 1e-4 * np.median(variances) + 1e-12).astype(float)
