"""A column's mean and scale by least squares, which a network then need not be precise about.

The mean is bilinear, in the parameters and in all inputs, as a regression's is.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Numbers, matmul, namespace
from glabcjax.learning.regression.ridge import ridge
from glabcjax.learning.trials.features import Inputs

MOST_TERMS = 600  # beyond which products are left out
MOST_ELEMENTS = 2**22  # rows × terms
OUTLIER = 3.0  # in scales, beyond which a residual counts for less
REACH = 1.0  # in log scale, beyond what was seen
PASSES = 3


class TrialTrend(NamedTuple):
    products: Numbers  # shaped (1 + parameter, 1 + input)
    slopes: Numbers  # of the log scale
    intercept: Numbers
    ends: Numbers

    @classmethod
    def flat(cls, inputs: Inputs, num_params: int) -> "TrialTrend":
        size = inputs.linear.shape[-1]
        shapes = (1 + num_params, 1 + size), size, (), 2
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))

    @classmethod
    def fit(cls, inputs: Inputs, values: Numbers, num_params: int) -> "TrialTrend":
        """The inputs begin with the parameters."""
        trend = cls.flat(inputs, num_params)
        left, right = np.triu_indices(1 + num_params, m=trend.products.shape[1])
        if len(left) > MOST_TERMS:
            right = right[left == 0]
            left = left[left == 0]
        few = slice(-max(MOST_ELEMENTS // len(left), 20 * len(left)), None)
        inputs = inputs.rows(few)
        values = np.asarray(values[few], float)
        padded = _with_ones(inputs.linear).astype(float)
        terms = padded[:, left] * padded[:, right]
        tamed = np.asarray(inputs.tamed - inputs.tamed.mean(axis=0, dtype=float))
        roots = 1 / np.maximum(np.maximum(abs(values), abs(terms).max(axis=1)) / OUTLIER**2, 1)
        for _ in range(PASSES):
            design = terms * roots[:, None]
            norms = np.sqrt(np.mean(design**2, axis=0)) + 1e-30
            design /= norms
            gram = design.T @ design + 1e-9 * len(design) * np.eye(len(norms))
            coefficients = np.linalg.solve(gram, design.T @ (roots * values)) / norms
            sizes = abs(values - terms @ coefficients)
            logs = np.log(sizes + 1e-3 * np.median(sizes) + 1e-30)
            slopes = ridge(tamed, (logs - logs.mean())[:, None]).coefficients[:, 0]
            expected = tamed @ slopes
            expected += np.log(1.48 * np.median(np.exp(logs - expected)))
            roots = 1 / np.maximum(np.exp(expected), sizes / OUTLIER)
        trend.products[left, right] = coefficients
        intercept = np.mean(expected - inputs.tamed @ slopes)
        ends = [expected.min() - REACH, expected.max() + REACH]
        return cls(trend.products, *(np.asarray(own, "f") for own in (slopes, intercept, ends)))

    def __call__(self, inputs: Inputs) -> tuple[Numbers, Numbers]:
        """The mean and the log scale."""
        padded = _with_ones(inputs.linear)
        mean = (matmul(padded, self.products.T) * padded[..., : len(self.products)]).sum(axis=-1)
        log_scale = matmul(inputs.tamed, self.slopes) + self.intercept
        return mean, namespace(log_scale).clip(log_scale, *self.ends)


def _with_ones(values: Numbers) -> Numbers:
    xp = namespace(values)
    return xp.concatenate([xp.ones((*values.shape[:-1], 1), values.dtype), values], axis=-1)
