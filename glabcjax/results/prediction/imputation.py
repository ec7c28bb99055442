"""The gaps in the data, given the rest, by regression adjustment of stored simulations.

Each hidden value is regressed on the parameters and the observed values, among simulations that are
near the posterior and the data. A draw is that regression at a posterior draw and the real data,
plus the rescaled residuals of one whole simulation (Blum and François 2010), which carry the gaps'
joint shape.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from glabcjax.learning.regression.ridge import ridge
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows, whitening
from glabcjax.learning.regression.terms import terms_of
from glabcjax.storage.frozen.scaling import quadratic

FEWEST_ROWS = 40
NEAREST = 600  # simulations that are always learnt from, and that choose how many more are
MOST_ROWS = 2**15
REACH = 4.0  # of the posterior's variance, within which simulations are near it
COMPONENTS = 16  # principal ones of the observed values, which carry what many share
LOCATING = 6  # of those, that say which simulations are like the data
MOST_PREDICTORS = 2048
MOST_CHOSEN = 48  # for one hidden value
LESS_SKEWED = 0.3  # that a root or a logarithm must make a column
NARROWER = 0.97  # of the error, that a smaller neighbourhood must reach


class _Powers(NamedTuple):
    """For each column: itself, its root or its logarithm."""

    power: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, others: np.ndarray) -> "_Powers":
        """It must hold the `others` too."""
        lowest = np.fmin(rows.min(axis=0), others.min(axis=0))
        options = np.array([1.0, 0.5, 0.0])
        allowed = [lowest > -np.inf, lowest >= 0, lowest > 0]
        skews = [
            _skew(cls(np.where(own, power, 1)).forward(some_rows(rows))) + LESS_SKEWED * (power < 1)
            for power, own in zip(options, allowed)
        ]
        return cls(options[np.argmin(np.where(allowed, skews, np.inf), axis=0)])

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.power == 0, np.log(values), values**self.power)

    def back(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            roots = np.where(self.power == 1, values, np.maximum(values, 0) ** 2)
            return np.where(self.power == 0, np.exp(values), roots)


def fill_gaps(
    rng: np.random.Generator,
    params: np.ndarray,
    outputs: np.ndarray,
    posterior: np.ndarray,
    observed: np.ndarray,
    count: int,
) -> np.ndarray:
    """`count` rows of flat data. `params` and `outputs` are simulations, one a row."""
    is_gap = np.isnan(observed)
    is_usable = np.isfinite(outputs).all(axis=1)
    if is_usable.sum() < FEWEST_ROWS:
        raise ValueError(
            f"impute needs {FEWEST_ROWS} simulations with a number in every gap, and has "
            f"{is_usable.sum():,}. The simulator must return the values that the data lack, "
            "and max_simulations must be large enough."
        )
    inputs, draws = _whitened(params[is_usable], posterior)
    distances = np.sum(inputs**2, axis=1)
    limit = max(REACH * chdtri(inputs.shape[1], 0.05), np.sort(distances)[:NEAREST][-1])
    near = np.flatnonzero(distances <= limit)[-MOST_ROWS:]
    inputs = inputs[near]
    outputs = outputs[is_usable][near].astype(float)

    powers = _Powers.of(outputs, observed[None])
    hidden_powers = _Powers(powers.power[is_gap])
    hidden = hidden_powers.forward(outputs[:, is_gap])
    seen, remoteness = _predictors(
        inputs, powers.forward(outputs)[:, ~is_gap], powers.forward(observed)[~is_gap], hidden
    )
    order = np.argsort(remoteness)
    table = np.hstack([terms_of(inputs), seen])[order]
    size = _best_neighbourhood(table, hidden[order])
    inputs = inputs[order[:size]]
    hidden = hidden[order[:size]]
    draws = draws[rng.integers(len(draws), size=count)]
    fitted, means = _regress(inputs, table[:size], hidden, draws)
    residuals = hidden - fitted
    donors = rng.integers(min(size, max(NEAREST, size // 3)), size=count)
    ratios = _scale_ratios(inputs, fitted, residuals, draws, means, donors)
    filled = np.tile(observed, (count, 1))
    filled[:, is_gap] = _like(
        hidden_powers.back(means + ratios * residuals[donors]), outputs[:, is_gap]
    )
    return filled


def _whitened(params: np.ndarray, posterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, in the posterior's own spreads."""
    powers = _Powers.of(posterior, params)
    params = powers.forward(params.astype(float))
    posterior = powers.forward(posterior.astype(float))
    centre = posterior.mean(axis=0)
    unit = posterior.std(axis=0) + 1e-6 * params.std(axis=0) + 1e-300
    whiten = whitening((posterior - centre) / unit, 1e-2)
    return (params - centre) / unit @ whiten, (posterior - centre) / unit @ whiten


def _predictors(
    inputs: np.ndarray, seen: np.ndarray, observed: np.ndarray, hidden: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Columns that are 0 at the data, and how far from those each row lies.

    They are the values and their principal components, and the leading components' products with
    each other and with the parameters.
    """
    standard = fit_standardiser(seen)
    values = standard(seen).astype(float) - standard(observed)
    sample = some_rows(values) - some_rows(values).mean(axis=0)
    components = values @ np.linalg.svd(sample, full_matrices=False)[2][:COMPONENTS].T
    if values.shape[1] > MOST_PREDICTORS:
        links = abs(sample.T @ fit_standardiser(hidden)(some_rows(hidden))).max(axis=1)
        values = values[:, np.argsort(-links)[:MOST_PREDICTORS]]
    leading = components[:, :LOCATING]
    mixed = (leading[:, :, None] * inputs[:, None, :COMPONENTS]).reshape(len(leading), -1)
    columns = [values, components[:, LOCATING:], quadratic(leading), mixed]
    return np.hstack(columns), np.sum(leading**2, axis=1)


def _best_neighbourhood(table: np.ndarray, hidden: np.ndarray) -> int:
    """Rows come nearest first. A half of the nearest is held out to choose how many to fit."""
    is_held = np.zeros(len(table), bool)
    is_held[: min(NEAREST, len(table)) : 2] = True
    best = len(table)
    least = np.inf
    size = len(table)
    while size >= NEAREST:
        rows = np.flatnonzero(~is_held[:size])
        coefficients = _stepwise(table[rows], hidden[rows])
        errors = hidden[is_held] - coefficients[0] - table[is_held] @ coefficients[1:]
        error = np.exp(np.log(np.mean(errors**2, axis=0) + 1e-300).mean())
        if error >= NARROWER * least:
            break
        least = error
        best = size
        size //= 3
    return best


def _regress(
    inputs: np.ndarray, table: np.ndarray, hidden: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted hidden values of the rows, and of the data at each of the parameters' `draws`.

    How far an observed value is to be believed depends on the parameters. So each hidden value is
    fitted again, with the products of those and its strongest predictors.
    """
    terms = terms_of(draws)
    width = terms.shape[1]
    strengths = abs(_stepwise(table, hidden)[1:]) * table.std(axis=0)[:, None]
    fitted = np.empty_like(hidden)
    means = np.empty((len(draws), hidden.shape[1]))
    for gap, own in enumerate(strengths.T):
        chosen = np.argsort(-own)[: np.count_nonzero(own)]
        seen = table[:, chosen[chosen >= width]]
        kept = np.union1d(np.arange(inputs.shape[1]), chosen[chosen < width])
        products = seen[:, :LOCATING, None] * inputs[:, None, :COMPONENTS]
        columns = np.hstack([table[:, kept], seen, products.reshape(len(seen), -1)])
        intercept, *slopes = _stepwise(columns, hidden[:, [gap]])[:, 0]
        fitted[:, gap] = intercept + columns @ slopes
        means[:, gap] = intercept + terms[:, kept] @ slopes[: len(kept)]  # the rest are 0 there
    return fitted, means


def _stepwise(table: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares on the few columns that each target needs. The intercepts come first."""
    count, width = table.shape
    centre = table.mean(axis=0)
    centred = table - centre
    gram = centred.T @ centred
    moments = centred.T @ (targets - targets.mean(axis=0))
    hurdle = 2 * np.log(width) / count
    coefficients = np.zeros((width, targets.shape[1]))
    for target, left in enumerate(count * targets.var(axis=0)):
        moment = moments[:, target].copy()
        norms = gram.diagonal().copy()
        basis = np.zeros((0, width))
        chosen: list[int] = []
        floor = 1e-10 * left
        while len(chosen) < min(MOST_CHOSEN, count // 10) and left > floor:
            is_free = norms > 1e-8 * gram.diagonal()
            gains = moment**2 / np.where(is_free, norms, np.inf)
            column = int(gains.argmax())
            if gains[column] <= hurdle * left:
                break
            direction = (gram[column] - basis[:, column] @ basis) / norms[column] ** 0.5
            moment -= direction * moment[column] / norms[column] ** 0.5
            norms -= direction**2
            left -= gains[column]
            basis = np.vstack([basis, direction])
            chosen.append(column)
        own = gram[np.ix_(chosen, chosen)]
        coefficients[chosen, target] = np.linalg.solve(own, moments[chosen, target])
    return np.vstack([targets.mean(axis=0) - centre @ coefficients, coefficients])


def _scale_ratios(
    inputs: np.ndarray,
    fitted: np.ndarray,
    residuals: np.ndarray,
    draws: np.ndarray,
    means: np.ndarray,
    donors: np.ndarray,
) -> np.ndarray:
    """Of each draw's noise over its donor's. It depends on the parameters and on the level."""
    ratios = np.ones_like(means)
    for gap, own in enumerate(residuals.T):
        if not own.any() or not np.ptp(fitted[:, gap]):
            continue
        level = np.append(fitted[:, gap], means[:, gap]) - fitted[:, gap].mean()
        level = np.tanh(level / fitted[:, gap].std() / 2)
        features = np.column_stack([np.vstack([inputs, draws]), 2 * level, 4 * level**2])
        features -= features[: len(own)].mean(axis=0)
        logs = np.log(own**2 + 0.02 * np.mean(own**2))[:, None] / 2
        scales = (features @ ridge(features[: len(own)], logs - logs.mean()).coefficients)[:, 0]
        ratios[:, gap] = np.exp(np.clip(scales[len(own) :] - scales[donors], -3, 3))
    return ratios


def _like(values: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Whole where simulated values are, and within any end that many of those reach."""
    lowest = simulated.min(axis=0)
    highest = simulated.max(axis=0)
    is_whole = np.all(simulated == np.round(simulated), axis=0)
    floor = np.where((simulated == lowest).mean(axis=0) > 0.01, lowest, -np.inf)
    ceiling = np.where((simulated == highest).mean(axis=0) > 0.01, highest, np.inf)
    floor = np.where(lowest >= 0, np.maximum(floor, 0), floor)
    return np.clip(np.where(is_whole, np.round(values), values), floor, ceiling)


def _skew(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return abs(np.mean((centred / (centred.std(axis=0) + 1e-300)) ** 3, axis=0))
