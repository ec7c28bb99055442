"""A power transform for each output, chosen so that its noise is as even as it can be.

Outputs arrive as gaps from the observed values, so that a large origin costs no precision.
"""

from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.learning.coordinates import Trend
from glabcjax.learning.standardise import Standardiser, some_rows

POWERS = (1.0, 0.5, 0.0)  # for additive noise, counts, and multiplicative noise
LEAST_GAIN = 3.0  # in log likelihood, for which an output leaves its own scale
SMALLEST_RATIO = 1e-6  # to the observed value that 32 bits can tell from zero


class OutputTransform(NamedTuple):
    reference: Any  # the observed value, or 1 more for a count
    power: Any
    is_count: Any
    standard: Standardiser

    @classmethod
    def of(
        cls, rng: np.random.Generator, inputs: np.ndarray, gaps: np.ndarray, observed: np.ndarray
    ) -> "OutputTransform":
        """Box and Cox's choice, about a quadratic trend in the whitened parameters `inputs`."""
        inputs, few = some_rows(inputs), some_rows(gaps)
        is_count = np.all(few == np.round(few), axis=0) & (observed == np.round(observed))
        few = dequantise(rng, few, is_count)
        reference = (observed + is_count).astype(np.float32)
        positive = (reference > 0) & (few >= -reference).all(axis=0)
        positive &= np.ptp(few, axis=0) > 0.05 * reference
        reference, power = np.where(positive, reference, np.float32(1)), np.ones_like(reference)
        if positive.any():
            scores = [_score(inputs, few[:, positive], reference[positive], p) for p in POWERS]
            scores[0] += LEAST_GAIN
            power[positive] = np.array(POWERS)[np.argmax(scores, axis=0)]
        return cls(reference, power, is_count, Standardiser.of(box_cox(few, reference, power)))

    def __call__(self, gaps: Any) -> Any:
        return self.standard(box_cox(gaps, self.reference, self.power))


def box_cox(gaps: Any, reference: Any, power: Any) -> Any:
    xp = namespace(gaps)
    if xp is np and np.all(power == 1):
        return gaps
    ratio = xp.maximum(1 + gaps / reference, SMALLEST_RATIO)
    return xp.where(power == 1, gaps, xp.where(power == 0, xp.log(ratio), 2 * xp.sqrt(ratio) - 2))


def dequantise(rng: np.random.Generator, gaps: np.ndarray, is_count: np.ndarray) -> np.ndarray:
    """Spread each count over its cell, which gives it a density."""
    if not is_count.any():
        return gaps
    return gaps + is_count * (rng.random(gaps.shape, np.float32) - 0.5)


def _score(inputs: np.ndarray, gaps: np.ndarray, reference: np.ndarray, power: float) -> np.ndarray:
    values = box_cox(gaps / reference, 1.0, power).astype(float)
    unit = values.std(axis=0) + 1e-30
    residuals = Trend.fit(inputs, (values / unit).astype(np.float32))[1]
    jacobian = (power - 1) * np.log(np.maximum(1 + gaps / reference, SMALLEST_RATIO)).sum(axis=0)
    return jacobian - len(gaps) * np.log(unit * residuals.std(axis=0) + 1e-300)
