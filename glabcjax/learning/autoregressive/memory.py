"""A linear prediction of each value from the past, whose coefficients vary with the parameters.

Errors in a density add up over the values, and least squares on all of them is far more exact than
stochastic gradients. The network is left only what is not linear or not normal.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from glabcjax.learning.autoregressive.scale import LogScale
from glabcjax.learning.regression.terms import terms_of

MOST_TERMS = 48  # of the parameters, with which a coefficient varies
ROWS_A_TERM = 20


class Moments(NamedTuple):
    """Of each data set: the products of its features and then its target, summed over places."""

    products: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Moments":
        """From tables shaped (row, feature, place), each with its mask of places that count."""
        products = []
        counts = []
        for table, is_free in blocks:
            table = (table * is_free[:, None]).astype(float)
            products.append(table @ table.mT)
            counts.append(is_free.sum(axis=1))
        return cls(np.concatenate(products), np.maximum(np.concatenate(counts), 1))


class LinearPredictor(NamedTuple):
    coefficients: np.ndarray  # from a constant and the terms, to each feature
    log_scale: LogScale  # of what is left


def fit_memory(inputs: np.ndarray, moments: Moments) -> LinearPredictor:
    """By weighted least squares, in turn with the scale that sets the weights."""
    terms = terms_of(inputs).astype(float)
    count, size = terms.shape
    room = min(MOST_TERMS, count // ROWS_A_TERM)
    used = size if size <= room else min(inputs.shape[1], room)
    design = np.column_stack([np.ones(count), terms[:, :used]])
    pairs = (design[:, :, None] * design[:, None]).reshape(count, -1)
    width = moments.products.shape[1] - 1
    squares = moments.products[:, :-1, :-1].reshape(count, -1)
    variances = moments.products[:, -1, -1] / moments.counts
    weights = 1 / (variances + 1e-3 * np.median(variances) + 1e-12)
    for _ in range(4):
        gram = ((pairs.T * weights) @ squares).reshape(1 + used, 1 + used, width, width)
        gram = gram.swapaxes(1, 2).reshape((1 + used) * width, -1)
        gram += np.diag(1 + 1e-7 * np.diag(gram))
        targets = (design.T * weights) @ moments.products[:, :-1, -1]
        fit = np.linalg.solve(gram, targets.ravel()).reshape(1 + used, width)
        rules = np.column_stack([design @ fit, -np.ones(count)])
        variances = np.einsum("ij,ijk,ik->i", rules, moments.products, rules) / moments.counts
        log_scale = LogScale.fit(terms, variances)
        weights = log_scale.weights(terms, variances)
    return LinearPredictor(np.pad(fit, ((0, size - used), (0, 0))), log_scale)
