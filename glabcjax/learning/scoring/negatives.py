"""Negatives near a held-out data set's own parameters.

Among parameter sets from the whole design, its own may stand out under every estimator, so that
none can be told from another. Negatives are therefore scattered about a centre, which lies one such
scatter away from the own set. All then look alike but for the design's density, which is allowed
for. It also takes far fewer evaluations than a bank does.
"""

import numpy as np

from glabcjax.learning.regression.ridge import ridge
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.model.decoding import Parameters, describe
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.mixture import fit_tailed, mean_covariance

NEGATIVES = 32  # the own set included
DECADES = (-0.7, 0.2)  # of a scatter's width, about one that changes a log likelihood by 4


def nearby_negatives(
    rng: np.random.Generator,
    space: Space,
    own: np.ndarray,
    design: np.ndarray,
    summaries: np.ndarray,
) -> tuple[Parameters, np.ndarray]:
    """Negatives shaped (data set, negative), the own first, and the design's log density at each.

    `summaries` are those of the `design`'s rows. What they leave open, within one mode of the
    design, sets the scatter's shape.
    """
    design = some_rows(design).astype(float)
    summaries = some_rows(summaries)
    unit = design.std(axis=0)
    unit[unit == 0] = 1  # a stored design may hold a parameter fixed
    standard = (design - design.mean(axis=0)) / unit
    misses = standard - ridge(summaries - summaries.mean(axis=0), standard).held_out
    size = len(unit)
    mixture = fit_tailed(rng, design, np.ones(len(design)))
    left_open = _precision(np.atleast_2d(np.cov(misses.T)))
    one_mode = _precision(mean_covariance(mixture) / np.outer(unit, unit))
    factor = np.linalg.inv(np.linalg.cholesky(left_open + one_mode)).T
    widths = 2 / size**0.5 * 10 ** rng.uniform(*DECADES, (len(own), 1, 1))
    scatter = widths * rng.normal(size=(len(own), NEGATIVES, size)) @ factor.T * unit
    vectors = (own[:, None] + scatter - scatter[:, :1]).reshape(-1, size).astype(space.dtype)
    negatives = describe(space, vectors)
    log_design = batched.log_prob(mixture, vectors)
    log_design[negatives.log_prior == -np.inf] = -np.inf
    shape = len(own), NEGATIVES
    negatives = Parameters(*(column.reshape(*shape, *column.shape[1:]) for column in negatives))
    return negatives, log_design.reshape(shape)


def _precision(covariance: np.ndarray) -> np.ndarray:
    """Also of a covariance from fewer rows than it has entries."""
    return np.linalg.inv(covariance + np.diag(1e-6 * np.diag(covariance) + 1e-12))
