"""A test quantity of data and parameters together: how far the data are from what those predict.

A sampler that ignores its data ranks every parameter evenly. Under this quantity it cannot, since
the true parameters predict the data better than its draws do, whatever symmetry the model has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.learning.regression.standardise import fit_standardiser
from glabcjax.learning.regression.trend import Trend
from glabcjax.learning.summaries.runs import find_runs, fit_run
from glabcjax.simulators import data
from glabcjax.storage.frozen.features import pooled_features

NEIGHBOURS = 12  # whose mean residual corrects the trend, where no quadratic follows the data
# Outputs that are looked at, and features that are kept as the most predictable.
MOST_OUTPUTS = 1024
MOST_FEATURES = 32


def fit_misfit(
    rng: np.random.Generator, parameters: np.ndarray, outputs: np.ndarray, like: Any
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From rows of both, a function of rows of parameters and one flat data set shaped `like`."""
    from scipy.spatial import KDTree

    if len(outputs) < 4 * NEIGHBOURS:
        return lambda rows, _: rng.random(len(rows))
    origin = np.median(outputs, axis=0)
    order = np.sort(parameters, axis=0)
    standard = fit_standardiser(outputs - origin)
    layout = data.parts(data.unflatten(np.arange(len(origin)), like))
    runs = [fit_run(index, outputs - origin, origin) for index in find_runs(layout)]

    def features(rows: np.ndarray) -> np.ndarray:
        values = standard(rows - origin)
        some = values[:, :: -(-len(origin) // MOST_OUTPUTS)]
        pooled = [
            block for group in pooled_features(runs, rows - origin, values) for block in group
        ]
        return np.column_stack([some, abs(some), some[:, 1:] * some[:, :-1], *pooled])

    def ranked(rows: np.ndarray) -> np.ndarray:
        ranks = [np.searchsorted(known, column) for known, column in zip(order.T, rows.T)]
        return 3.46 * (np.column_stack(ranks) / len(order) - 0.5)

    inputs = ranked(parameters)
    scale = fit_standardiser(features(outputs))
    values = scale(features(outputs))
    tree = KDTree(inputs)
    trend, residuals = Trend.fit(inputs, values)
    local = residuals[tree.query(inputs, NEIGHBOURS + 1)[1][:, 1:]].mean(axis=1)
    helps = (residuals - local).var(axis=0) < residuals.var(axis=0)
    left = (residuals - helps * local).var(axis=0) + 1e-6
    kept = np.argsort(left / (values.var(axis=0) + 1e-12))[:MOST_FEATURES]

    def misfit(rows: np.ndarray, output: np.ndarray) -> np.ndarray:
        near = ranked(rows)
        predicted = trend(near) + helps * residuals[tree.query(near, NEIGHBOURS)[1]].mean(axis=1)
        return ((scale(features(output[None])) - predicted) ** 2 / left)[:, kept].sum(axis=1)

    return misfit
