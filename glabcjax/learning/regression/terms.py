"""The terms of a quadratic in the parameters, kept few when the parameters are many.

Among many parameters most products do nothing. A few, such as a hierarchy's scale, multiply all the
others. Those hubs are put first, and only they keep their products.
"""

import numpy as np

from glabcjax.basics.arrays import Either, namespace
from glabcjax.learning.regression.standardise import whitening
from glabcjax.storage.frozen.scaling import quadratic

MOST_INTERACTING = 16  # parameters whose products are all terms
NUM_HUBS = 3


def terms_of(inputs: Either) -> Either:
    """The columns come first."""
    if inputs.shape[1] <= MOST_INTERACTING:
        return quadratic(inputs)
    products: list[Either] = [inputs[:, hub, None] * inputs[:, hub:] for hub in range(NUM_HUBS)]
    products.append(inputs[:, :1] ** 2 * inputs)  # the first hub's scale may not be the linear one
    return namespace(inputs).concatenate([inputs, *products, inputs[:, NUM_HUBS:] ** 2], axis=1)


def hub_partners(size: int) -> np.ndarray:
    """The other column in each product with a hub. Those terms follow the columns themselves."""
    if size <= MOST_INTERACTING:
        return np.zeros(0, int)
    return np.concatenate([np.arange(hub, size) for hub in (*range(NUM_HUBS), 0)])


def hubs_first(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """An order for the centred columns of `values`, from rows of them and of some outputs.

    With white inputs x and an output's residual r, E[r x x'] is its Hessian, by Stein's lemma. A
    hub is a column along which the Hessians are large.
    """
    count, size = values.shape
    if size <= MOST_INTERACTING:
        return np.arange(size)
    white = values @ whitening(values, 1e-3)
    residuals = outputs - outputs.mean(axis=0)
    residuals = residuals - white @ np.linalg.lstsq(white, residuals)[0]
    residuals /= residuals.std(axis=0) + 1e-12
    units = values / (values.std(axis=0) + 1e-12)
    strengths = sum(((white.T * own) @ units / count) ** 2 for own in residuals.T)
    hubs = np.argsort(-np.sum(strengths, axis=0))[:NUM_HUBS]
    return np.concatenate([hubs, np.setdiff1d(np.arange(size), hubs)])
