"""Statistics that pool many outputs: what repeats, series and noise levels have to say.

Every run of outputs along an axis is offered all of them, and the regression keeps those that
predict. Each function takes NumPy or JAX arrays with one data set a row.
"""

import itertools
from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.storage.frozen.scaling import SMALLEST_RATIO, tame

SHORTEST_IN_TIME = 10  # runs with lags and blocks worth taking
MOST_PAIRS = 6  # of runs whose association is measured
LEVELS = (0, 0.01, 0.03, 0.08, 0.16, 0.27, 0.38, 0.5, 0.62, 0.73, 0.84, 0.92, 0.97, 0.99, 1)
LAGS = 5
BLOCKS = 3
TINY = 1e-8  # under a logarithm, for values of order 1


class OutputRun(NamedTuple):
    """Outputs along one axis of the data, on a scale that they share."""

    index: Numbers  # type: ignore[assignment]  # into the flat outputs
    observed: Numbers  # less their median, over `unit`
    unit: Numbers
    shift: Numbers  # what `observed` lacks to be positive in all simulations; 0 if it never is
    thresholds: Numbers

    def values(self, gaps: Numbers) -> Numbers:
        with np.errstate(over="ignore"):
            scaled = gaps[:, self.index] / self.unit + self.observed
        return namespace(gaps).clip(scaled, -1e9, 1e9).astype(np.float32, copy=False)


def pooled_features(
    runs: list[OutputRun], gaps: Numbers, residuals: Numbers
) -> list[list[Numbers]]:
    """Groups of features, each a list of columns or blocks of columns."""
    groups: list[list[Numbers]] = []
    series = []
    for run in runs:
        values = run.values(gaps)
        noise = residuals[:, run.index]
        if values.ndim == 3:
            groups += _table(values)
            values, noise = (part.reshape(len(part), -1) for part in (values, noise))
        else:
            series.append((_standardised(values), noise))
        groups += [*_distribution(run, values), _noise(noise)]
        if values.shape[1] >= SHORTEST_IN_TIME:
            groups += [*_dependence(values), _noise_in_time(noise)]
    pairs = [p for p in itertools.combinations(series, 2) if p[0][0].shape == p[1][0].shape]
    return groups + [_association(*pair) for pair in pairs[:MOST_PAIRS]]


def influences(residuals: Numbers) -> list[Numbers]:
    """Functions of each residual. Some mixture of them is near the score of any shape of noise.

    They are like a median's, an outlier-proof mean's, those for light tails, and that for skew.
    """
    xp = namespace(residuals)
    size = xp.abs(residuals).mean(1, keepdims=True) + TINY
    unit = residuals / size
    square = unit * unit
    light = xp.minimum(square, 6) / 3
    shapes = [
        xp.tanh(4 * unit),
        unit / (1 + square),
        unit * light,
        unit * light * light * light,
        xp.abs(unit),
    ]
    return [size * shape for shape in shapes]


def _distribution(run: OutputRun, values: Numbers) -> list[list[Numbers]]:
    xp = namespace(values)
    ordered = _quantiles(values, LEVELS)
    logs = xp.log(xp.maximum(values + run.shift, SMALLEST_RATIO * run.shift + TINY)) * (
        run.shift > 0
    )
    middle = ordered[:, ordered.shape[1] // 2, None]
    moments = [values.mean(1), tame(xp.asarray(values)).mean(1), _log_spread(values), values.std(1)]
    moments += [
        xp.log(xp.abs(values - middle).mean(1) + TINY),
        xp.log(ordered[:, -1] - ordered[:, 0] + TINY),
    ]
    moments += [logs.mean(1), _log_spread(logs), xp.log(abs(values.mean(1) + run.shift) + TINY)]
    shares = [(values < threshold).mean(1, dtype=values.dtype) for threshold in run.thresholds]
    return [moments, [ordered[:, 1:-1], *shares], [ordered[:, 0], ordered[:, -1]]]


def _dependence(values: Numbers) -> list[list[Numbers]]:
    xp = namespace(values)
    unit = _standardised(values)
    steps = values[:, 1:] - values[:, :-1]
    sizes = _standardised(xp.abs(unit))
    lags = [_mean_product(unit[:, lag:], unit[:, :-lag]) for lag in range(1, LAGS + 1)]
    level = tame(xp.asarray(values))
    products = [_mean_product(level[:, lag:], level[:, :-lag]) for lag in (1, 2)]
    innovations = xp.log(xp.maximum(1 - lags[0] ** 2, TINY))
    further = [_mean_product(sizes[:, lag:], sizes[:, :-lag]) for lag in (1, 2, 3)]
    further += [
        _mean_product(unit[:, 1:], unit[:, :-1] ** 2),
        _mean_product(unit[:, 1:] ** 2, unit[:, :-1]),
    ]
    changes = [_log_spread(steps), _log_spread(steps[:, 1:] - steps[:, :-1])]
    return [
        [*lags, *products, innovations, *changes],
        [*further, _quantiles(steps, LEVELS[::2])],
        _transitions(level),
    ]


def _transitions(level: Numbers) -> list[Numbers]:
    """How the size and direction of a step depend on where the series was."""
    near = 1 / (1 + level * level)
    steps = level[:, 1:] - level[:, :-1]
    far = level * level
    states = [near[:, :-1], (near * level)[:, :-1], (near * near)[:, :-1]]
    features = [
        _mean_product(state, move)
        for state in states
        for move in (steps, steps * steps, far[:, 1:])
    ]
    features += [_mean_product(near[:, :-lag], far[:, lag:]) for lag in (2, 3)]
    features.append(_mean_product(near[:, :-2] * near[:, 1:-1], far[:, 2:]))
    return features + [state.mean(1) for state in states]


def _noise(residuals: Numbers) -> list[Numbers]:
    xp = namespace(residuals)
    power = _mean_product(residuals, residuals)
    return [power, xp.log(power + TINY), xp.log(xp.abs(residuals).mean(1) + TINY)]


def _noise_in_time(residuals: Numbers) -> list[Numbers]:
    xp = namespace(residuals)
    unit = _standardised(residuals)
    edges = np.linspace(0, residuals.shape[1], BLOCKS + 1).astype(int)
    blocks = [residuals[:, start:stop] for start, stop in itertools.pairwise(edges)]
    lags = [_mean_product(unit[:, lag:], unit[:, :-lag]) for lag in (1, 2, 3)]
    powers = [xp.log(_mean_product(block, block) + TINY) for block in blocks]
    return [
        *lags,
        *powers,
        *(block.min(1) for block in blocks),
        *(block.max(1) for block in blocks),
    ]


def _table(values: Numbers) -> list[list[Numbers]]:
    """Variation between and within rows, and then columns."""
    xp = namespace(values)
    groups = []
    for axis in (2, 1):
        means = values.mean(axis)
        variances = values.var(axis)
        within = [xp.log(variances.mean(1) + TINY), xp.log(variances + 1e-3).mean(1)]
        groups.append([_log_spread(means), means.std(1), *within, _quantiles(means, LEVELS[::2])])
    return groups


def _association(first: tuple[Numbers, Numbers], second: tuple[Numbers, Numbers]) -> list[Numbers]:
    (x, own) = first
    (y, other) = second
    xp = namespace(x)
    correlation = _mean_product(x, y)
    return [
        correlation,
        xp.log(xp.maximum(1 - correlation**2, TINY)),
        _mean_product(x[:, 1:], y[:, :-1]),
        _mean_product(x[:, :-1], y[:, 1:]),
        _mean_product(own, other),
    ]


def _quantiles(values: Numbers, levels: tuple[float, ...]) -> Numbers:
    ranks = np.unique(np.round(np.array(levels) * (values.shape[1] - 1)).astype(int))
    return namespace(values).sort(values, axis=1)[:, ranks]


def _standardised(values: Numbers) -> Numbers:
    centred = values - values.mean(1, keepdims=True)
    return centred / (_mean_product(centred, centred)[:, None] ** 0.5 + TINY)


def _log_spread(values: Numbers) -> Numbers:
    return namespace(values).log(values.std(1) + TINY)


def _mean_product(first: Numbers, second: Numbers) -> Numbers:
    if namespace(first) is np:  # several times as fast, with no temporary
        return np.einsum("ij,ij->i", first, second) / first.shape[1]
    return (first * second).mean(1)
