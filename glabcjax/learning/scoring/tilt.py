"""A last linear correction to a learned log likelihood, at the observed data.

In many dimensions nearly every simulation lies far from the data, so a density that fits them well
can still be off at the centre, as when the noise is skewed. The posterior mean's error is regressed
on the squared distance from the data, and its value at zero is removed. That takes two numbers a
parameter, so it shows in simulations too few for the networks to learn it from.
"""

from collections.abc import Callable

import numpy as np

from glabcjax.learning.regression.standardise import whitening

GROUP = 256  # data sets that serve as each other's bank
MOST_GROUPS = 96  # these give a shift to within 0.02 standard deviations
NEAREST = 0.85  # the share of data sets used, since far ones say little about the centre


def fit_tilt(
    rng: np.random.Generator,
    crossed: Callable[[np.ndarray], np.ndarray],
    inputs: np.ndarray,
    gaps: np.ndarray,
) -> np.ndarray:
    """Coefficients on `inputs`. `crossed(rows)` is the log likelihood of each row at each.

    `gaps` are the rows' summaries less the observed ones.
    """
    size = inputs.shape[1]
    count = min(len(inputs) // GROUP, MOST_GROUPS)
    if count < 2:
        return np.zeros(size)
    groups = rng.permutation(len(inputs))[: count * GROUP].reshape(count, GROUP)
    errors = []
    for rows in groups:
        logs = np.nan_to_num(crossed(rows), nan=-1e30)
        chances = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -50))
        errors.append(inputs[rows] - chances @ inputs[rows] / chances.sum(axis=1, keepdims=True))
    squares = ((gaps[groups.ravel()] @ whitening(gaps - gaps.mean(axis=0))) ** 2).sum(axis=1)
    near = squares <= np.quantile(squares, NEAREST)
    misses = np.concatenate(errors)[near]
    design = np.vander(squares[near], 2)
    shares = np.linalg.pinv(design)[1]
    shift = shares @ misses
    covariance = misses.T @ misses / len(misses) + 1e-6 * np.eye(size)
    tilt = np.linalg.solve(covariance, shift)
    # Shrunk as by James and Stein, to nothing unless the shift stands out from its noise.
    return tilt * max(
        0, 1 - (size + (2 * size) ** 0.5) * (shares @ shares) / (tilt @ shift + 1e-30)
    )
