"""Simulations so unlike the data that they would only mislead a fit count as failures.

The likelihood is the chance of passing, which a classifier learns, times the density of the outputs
that pass. That holds for any gate that the observed data pass.
"""

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.regression.coordinates import voters
from glabcjax.learning.settings import SETTINGS

NEAR = 0.15  # the share of a round's data sets that show how near they can come


def gated(rows: Simulations, latest: Simulations, observed: np.ndarray) -> Simulations:
    """`latest` are the last round's. Columns beyond the `observed` ones hold lengths."""
    outputs = latest.outputs[latest.succeeded]
    if not len(outputs):
        return rows
    size = len(observed)
    is_far = _has_exploded(rows.outputs[:, :size], outputs[:, :size], observed)
    if rows.outputs.shape[1] > size:
        usual = np.quantile(abs(outputs[:, size:]).max(axis=1), NEAR)
        limit = max(usual, np.log(SETTINGS.length_ratio))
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
