"""Summaries that estimate the parameters, by regression on features of the outputs.

The idea is Fearnhead and Prangle's (2012). Beside each estimate there may be one of its squared
error, which carries what a mean cannot: a spread that depends on the data, or mirrored modes.
"""

from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import matmul, namespace
from glabcjax.learning.coordinates import Trend
from glabcjax.learning.ridge import grouped_ridge, ridge
from glabcjax.learning.standardise import Standardiser, quadratic, some_rows, tame, whitening
from glabcjax.learning.summaries.features import Run, find_runs, influences, pooled_features
from glabcjax.learning.summaries.point_masses import PointMasses
from glabcjax.learning.summaries.transforms import OutputTransform

FEW_OUTPUTS = 48  # enter the second regression themselves, with their squares
MOST_INTERACTING = 8  # leading directions whose products are features
SHAPED_NOISE = 4  # outputs for each direction, from which the noise's shape can be put to use
MOST_SPREADS = 4  # summaries of squared errors; each is a further dimension to learn a density in
LEAST_EXPLAINED = 0.02  # of a squared error's variance, beyond what the estimates explain
WEAKEST = 0.3  # direction of the trend that is kept, in units of the noise
FOLDS = 3
TREND_ROWS, LINEAR_ROWS = 8000, 30_000  # enough for the directions, and for the first estimates
BLOCK_ELEMENTS = 2**18  # of the outputs whose features are computed at once, to stay in the cache


class Features(NamedTuple):
    transform: OutputTransform
    runs: list[Run]
    linear: Any  # from standardised outputs to scores along `directions`, then first estimates
    noise: Any  # each output's spread about the trend
    directions: Any  # in which the trend moves the outputs, once they are divided by their noise
    strengths: Any  # the spread of the outputs along each
    masses: PointMasses | None = None

    def groups(self, gaps: Any) -> list[Any]:
        xp, outputs, count = namespace(gaps), self.transform(gaps), len(self.strengths)
        scaled, fitted = outputs / self.noise, matmul(outputs, self.linear)
        residuals = scaled - matmul(matmul(scaled, self.directions), self.directions.T)
        scores, estimates = fitted[:, :count], fitted[:, count:]
        leading = (scores / self.strengths)[:, :MOST_INTERACTING]
        groups = [[scores], [quadratic(leading)[:, leading.shape[1] :]]]
        if outputs.shape[1] <= FEW_OUTPUTS:
            groups += [[outputs], [outputs**2], [abs(residuals)]]
        else:
            groups.append([estimates])
        if outputs.shape[1] >= SHAPED_NOISE * count:
            slopes = self.noise[:, None] * self.linear[:, :count]
            groups += [[matmul(values, slopes)] for values in influences(residuals)]
            if self.masses is not None:
                at_mass, deviations = self.masses.split(gaps, outputs)
                groups += [[matmul(at_mass, slopes)], [matmul(deviations * self.noise, slopes)]]
        groups += pooled_features(self.runs, gaps, residuals)
        return [xp.column_stack(group) for group in groups]

    def __call__(self, gaps: Any) -> Any:
        return namespace(gaps).concatenate(self.groups(gaps), axis=1)


class StandardFeatures(NamedTuple):
    features: Features
    standard: Standardiser
    mean: Any

    def __call__(self, gaps: Any) -> Any:
        return self.standard(self.features(gaps)) - self.mean


class Summaries(NamedTuple):
    """Maps rows of gaps to summaries whose noise, at fixed parameters, has about unit variance."""

    transform: OutputTransform
    features: StandardFeatures
    coefficients: Any
    radius: Any  # from the observed outputs, within which nearly all its training rows lay

    def __call__(self, gaps: Any) -> Any:
        def block(rows: Any) -> Any:
            return matmul(self.features(rows), self.coefficients)

        if namespace(gaps) is not np:
            return block(gaps)
        return np.concatenate([block(gaps[rows]) for rows in _blocks(*gaps.shape)])

    def guarded(self, gaps: Any) -> Any:
        """Gaps between summaries, then an entry that grows for outputs unlike any trained on.

        Far-off simulations can map onto the observed summaries. This keeps them at a distance.
        """
        xp, origin = namespace(gaps), namespace(gaps).zeros_like(gaps[:1])
        excess = xp.maximum(_remoteness(self.transform, gaps) / self.radius - 1, 0)
        return xp.column_stack([self(gaps) - self(origin), 10 * excess])


def fit_features(
    inputs: np.ndarray,
    gaps: np.ndarray,
    transform: OutputTransform,
    observed: np.ndarray,
    layout: list[np.ndarray],
    training: np.ndarray,
) -> tuple[StandardFeatures, np.ndarray, np.ndarray]:
    """The features, each row's as if it had been left out, and the group of each."""
    outputs, runs = transform(gaps), [Run.of(index, gaps, observed) for index in find_runs(layout)]
    noise, directions, strengths, project = _trend_directions(inputs[training], outputs[training])

    def linear(rows: np.ndarray) -> np.ndarray:
        index = some_rows(np.flatnonzero(rows), LINEAR_ROWS)
        near, values = inputs[index], outputs[index]
        if outputs.shape[1] <= FEW_OUTPUTS:
            return project(near, values)
        estimates = ridge(values - values.mean(axis=0), near - near.mean(axis=0)).coefficients
        return np.hstack([project(near, values), estimates])

    # A row that helped to fit a feature would flatter it, so each fold's come from the others.
    masses = PointMasses.of(gaps, outputs)
    features = Features(transform, runs, linear(training), noise, directions, strengths, masses)
    groups = np.concatenate(
        [[index] * part.shape[1] for index, part in enumerate(features.groups(gaps[:1]))]
    )
    table = np.empty((len(gaps), len(groups)), np.float32)
    folds = np.where(training, np.cumsum(training) % FOLDS, FOLDS)
    for fold in np.unique(folds):
        own = np.flatnonzero(folds == fold)
        others = (
            features
            if fold == FOLDS
            else features._replace(linear=linear(training & (folds != fold)))
        )
        for at in _blocks(len(own), gaps.shape[1]):
            table[own[at]] = others(gaps[own[at]])
    standard = Standardiser.of(table)
    table = standard(table)
    mean = table[training].mean(axis=0)
    table -= mean

    return StandardFeatures(features, standard, mean), table, groups


def fit_summaries(
    inputs: np.ndarray,
    gaps: np.ndarray,
    transform: OutputTransform,
    observed: np.ndarray,
    layout: list[np.ndarray],
    training: np.ndarray,
) -> tuple[Summaries, np.ndarray]:
    """Summaries for whitened parameters `inputs`, and each row's as if it had been left out."""
    targets = inputs[training] - inputs[training].mean(axis=0)
    features, table, groups = fit_features(inputs, gaps, transform, observed, layout, training)
    means = grouped_ridge(table[training], targets, groups)
    errors = np.log(0.1 + _unit(targets - means.held_out) ** 2)
    errors -= errors.mean(axis=0)
    spreads = grouped_ridge(table[training], errors, groups)
    useful = _useful_spreads(errors, spreads.held_out, means.held_out)
    coefficients = np.hstack([means.coefficients, spreads.coefficients[:, useful]])
    own = np.hstack([means.held_out, spreads.held_out[:, useful]])

    mixing = _informative_directions(own, np.hstack([targets, errors[:, useful]]), inputs[training])
    values = table @ coefficients
    values[training] = own
    radius = np.quantile(_remoteness(transform, some_rows(gaps)), 0.99) + np.float32(1e-6)
    return Summaries(transform, features, coefficients @ mixing, radius), values @ mixing


def _trend_directions(inputs: np.ndarray, outputs: np.ndarray) -> tuple[Any, ...]:
    """The noise, directions and strengths, and a function that finds those directions afresh."""
    inputs, outputs = some_rows(inputs, TREND_ROWS), some_rows(outputs, TREND_ROWS)
    trend, residuals = Trend.fit(inputs, outputs)
    noise, terms = np.maximum(residuals.std(axis=0), 1e-3), quadratic(inputs)
    root = np.linalg.qr(terms - terms.mean(axis=0), mode="r") / len(terms) ** 0.5
    left, strengths, right = np.linalg.svd(root @ trend.coefficients / noise, full_matrices=False)
    count = max(1, min(2 * inputs.shape[1], outputs.shape[1] // 2, np.sum(strengths > WEAKEST)))
    mixing = root.T @ left[:, :count] / (strengths[:count] + 1e-9)

    def project(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return (Trend.fit(inputs, outputs)[0].coefficients / noise**2).T @ mixing

    return noise, right[:count].T, np.hypot(1, strengths[:count]), project


def _useful_spreads(errors: np.ndarray, predicted: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    known = errors - Trend.fit(tame(_unit(estimates)), errors)[1]
    gains = ((errors - known) ** 2 - (errors - predicted) ** 2) / errors.var(axis=0)
    lowest = gains.mean(axis=0) - 2 * gains.std(axis=0) / len(gains) ** 0.5
    best = np.argsort(-lowest)[:MOST_SPREADS]
    return np.sort(best[lowest[best] > LEAST_EXPLAINED])


def _informative_directions(own: np.ndarray, targets: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """A map that drops summaries which predict nothing or repeat others, and whitens the rest."""
    unit = own.std(axis=0) + 1e-12
    merit = (own / unit * _unit(targets)).mean(axis=0)
    kept = [int(merit.argmax())]
    for column in np.flatnonzero(merit > 2 / len(own) ** 0.5):
        trial = (own / unit)[:, np.append(kept, column)]
        if np.linalg.eigvalsh(trial.T.astype(float) @ trial / len(own))[0] > 2e-3:
            kept.append(int(column))
    select = (np.eye(len(unit)) / unit)[:, sorted(kept)].astype(np.float32)
    return select @ whitening(Trend.fit(inputs, own @ select)[1], 1e-3)


def _remoteness(transform: OutputTransform, gaps: Any) -> Any:
    change = transform(gaps) - transform(namespace(gaps).zeros_like(gaps[:1]))
    return (change**2).mean(axis=1) ** 0.5


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)


def _blocks(count: int, width: int) -> list[slice]:
    size = max(1, BLOCK_ELEMENTS // width)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]
