"""Outputs that often sit at one end of their range: excess zeros, detection limits, saturation.

Whether an output is there, and its value when it is not, can speak of different parameters. A sum
of the outputs blurs the two, so each gets scores of its own.
"""

import numpy as np

from glabcjax.learning.regression.standardise import some_rows
from glabcjax.storage.frozen.summaries import PointMasses

SHARES = (0.03, 0.9)  # of rows at an end: fewer hardly matter, and more leave too few others
LEAST_OUTPUTS = 0.25  # the share of outputs with a point mass, from which the scores are offered
LEAST_VARIANCE = 0.01  # away from the point mass, over the output's whole variance


def fit_point_masses(gaps: np.ndarray, outputs: np.ndarray) -> PointMasses | None:
    """From rows of gaps, and the same rows transformed."""
    gaps = some_rows(gaps)
    outputs = some_rows(outputs)
    floor = (gaps == gaps.min(axis=0)).mean(axis=0)
    ceiling = (gaps == gaps.max(axis=0)).mean(axis=0)
    sign = np.where(floor >= ceiling, 1, -1)
    share = np.maximum(floor, ceiling)
    found = (SHARES[0] < share) & (share < SHARES[1])
    signed = sign * gaps
    others = ~found | (signed > signed.min(axis=0))
    variance = outputs.var(0, where=others)
    least = LEAST_VARIANCE * outputs.var(axis=0) + 1e-12
    if np.mean(found & (variance > least)) < LEAST_OUTPUTS:
        return None
    between = (signed.min(axis=0) + signed.min(0, where=others, initial=np.inf)) / 2
    return PointMasses(
        sign=sign.astype(np.float32),
        edge=np.where(found, between, -np.inf).astype(gaps.dtype),
        mean=outputs.mean(0, where=others),
        precision=1 / np.maximum(variance, least),
    )
