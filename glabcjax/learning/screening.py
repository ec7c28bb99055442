"""Simulations so unlike the data that they would only mislead a fit count as failures.

The likelihood is the chance of passing, which a classifier learns, times the density of the outputs
that pass. That holds for any gate that the observed data pass.
"""

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.regression.coordinates import voters
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.settings import SETTINGS

NEAR = 0.15  # the share of a round's data sets that show how near they can come
EXTINCT = 0.1  # the share of them that must be the very same, to count as having died out
UNLIKE = 0.3  # the share of outputs in which those must differ from the data, or they are its like


def screened(rows: Simulations, latest: Simulations, observed: np.ndarray) -> Simulations:
    """`latest` are the last round's. Columns beyond the `observed` ones hold lengths."""
    outputs = latest.outputs[latest.succeeded]
    if not len(outputs):
        return rows
    size = len(observed)
    is_far = _has_exploded(rows.outputs[:, :size], outputs[:, :size], observed)
    is_far |= _has_died_out(rows.outputs[:, :size], outputs[:, :size], observed)
    if rows.outputs.shape[1] > size:
        ratios = abs(outputs[:, size:]).max(axis=1)
        limit = max(np.quantile(ratios, NEAR), np.log(SETTINGS.length_ratio))
        if np.median(ratios) == 0:  # a point mass, which no density of the lengths would fit
            limit = 0
        is_far |= abs(rows.outputs[:, size:]).max(axis=1) > limit
    if not is_far.any():
        return rows
    return rows._replace(outputs=np.where(is_far[:, None], np.nan, rows.outputs))


def _has_exploded(outputs: np.ndarray, latest: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Whether most outputs are orders of magnitude further from the data than they need be."""
    centre = voters(observed[None])
    near = np.quantile(abs(voters(latest) - centre), NEAR, axis=0, method="higher")
    is_beyond = abs(voters(outputs) - centre) / SETTINGS.explosion > near
    return is_beyond[:, near > 0].sum(axis=1) > max(np.sum(near > 0) / 2, 2)


def _has_died_out(outputs: np.ndarray, latest: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Whether outputs are nearer to a data set that many runs end in than to the observed one."""
    sample = voters(some_rows(latest)).astype(float)
    distinct, counts = np.unique(sample, axis=0, return_counts=True)
    is_coarse = np.mean(counts == 1) < 0.5  # so that all data sets repeat
    if counts.max() < EXTINCT * len(sample) or is_coarse:
        return np.zeros(len(outputs), bool)
    extinct = distinct[counts.argmax()]
    centre = voters(observed[None])[0]
    if np.mean(extinct != centre) < UNLIKE:
        return np.zeros(len(outputs), bool)
    unit = sample.std(axis=0)
    direction = (extinct - centre) / np.where(unit > 0, unit, np.inf) ** 2
    midpoint = (extinct + centre) / 2
    if np.sum((sample - midpoint) @ direction <= 0) < 2 * SETTINGS.least_successes:
        return np.zeros(len(outputs), bool)
    return (voters(outputs) - midpoint) @ direction > 0
