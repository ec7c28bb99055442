"""A power transform for each output, chosen so that its noise is as even as it can be.

Outputs arrive as gaps from the observed values, so that a large origin costs no precision.
"""

import numpy as np

from glabcjax.learning.regression.standardise import MOST_ROWS, fit_standardiser, some_rows
from glabcjax.learning.regression.trend import Trend
from glabcjax.storage.frozen.scaling import SMALLEST_RATIO, OutputTransform, box_cox

POWERS = (1.0, 0.5, 0.0)  # for additive noise, counts, and multiplicative noise
LOOKED_AT = 2**21  # values, if that leaves these rows:
FEWEST_ROWS = 500
LEAST_GAIN = 3.0  # in log likelihood, for which an output leaves its own scale


def fit_transform(
    rng: np.random.Generator, inputs: np.ndarray, gaps: np.ndarray, observed: np.ndarray
) -> OutputTransform:
    """Box and Cox's choice, about a quadratic trend in the whitened parameters `inputs`."""
    count = int(np.clip(LOOKED_AT // gaps.shape[1], FEWEST_ROWS, MOST_ROWS))
    inputs = some_rows(inputs, count)
    few = some_rows(gaps, count)
    is_count = np.all(few == np.round(few), axis=0) & (observed == np.round(observed))
    is_count &= np.spacing(abs(observed)) < 2.0**-10  # all very large floats are whole
    is_count &= np.median(abs(few), axis=0) < 2**20
    few = dequantise(rng, few, is_count)
    reference = (observed + is_count).astype(gaps.dtype)
    positive = (reference > 0) & (few >= -reference).all(axis=0)
    positive &= few.max(axis=0) > few.min(axis=0) + 0.05 * reference
    reference[~positive] = 1
    power = np.ones(len(reference), np.float32)
    if positive.any():
        scores = [_score(inputs, few[:, positive], reference[positive], p) for p in POWERS]
        scores[0] += LEAST_GAIN
        power[positive] = np.array(POWERS)[np.argmax(scores, axis=0)]
    standard = fit_standardiser(box_cox(few, reference, power))
    return OutputTransform(reference, power, is_count, standard)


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
