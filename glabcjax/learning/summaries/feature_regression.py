"""Summaries that estimate the parameters, by regression on features of the outputs.

The idea is Fearnhead and Prangle's (2012). Beside each estimate there may be one of its squared
error, which carries what a mean cannot: a spread that depends on the data, or mirrored modes.
"""

from typing import Any

import numpy as np

from glabcjax.learning.regression.directions import strong_directions
from glabcjax.learning.regression.ridge import grouped_ridge, ridge
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows, whitening
from glabcjax.learning.regression.terms import terms_of
from glabcjax.learning.regression.trend import Trend
from glabcjax.learning.summaries.point_masses import fit_point_masses
from glabcjax.learning.summaries.runs import find_runs, fit_run
from glabcjax.learning.summaries.spectra import fit_spectra
from glabcjax.storage.frozen.scaling import OutputTransform, tame
from glabcjax.storage.frozen.summaries import (
    FEW_OUTPUTS,
    Features,
    StandardFeatures,
    Summaries,
    remoteness,
)

MOST_SPREADS = 4  # summaries of squared errors; each is a further dimension to learn a density in
LEAST_EXPLAINED = 0.02  # of a squared error's variance, beyond what the estimates explain
WEAKEST = 0.3  # direction of the trend that is kept, in units of the noise
MOST_REGRESSED = 1024  # outputs that are regressed on directly, which costs their number cubed
FOLDS = 3
# Enough for the directions, and for the first estimates.
TREND_ROWS = 8000
LINEAR_ROWS = 30_000


def fit_features(
    inputs: np.ndarray,
    gaps: np.ndarray,
    transform: OutputTransform,
    observed: np.ndarray,
    layout: list[np.ndarray],
    training: np.ndarray,
) -> tuple[StandardFeatures, np.ndarray, np.ndarray]:
    """The features, each row's as if it had been left out, and the group of each."""
    outputs = transform(gaps)
    runs = [fit_run(index, gaps, observed) for index in find_runs(layout)]
    noise, directions, strengths, project = _trend_directions(inputs[training], outputs[training])

    def linear(rows: np.ndarray) -> np.ndarray:
        index = some_rows(np.flatnonzero(rows), LINEAR_ROWS)
        near = inputs[index]
        values = outputs[index]
        if not FEW_OUTPUTS < outputs.shape[1] <= MOST_REGRESSED:
            return project(near, values)
        estimates = ridge(values - values.mean(axis=0), near - near.mean(axis=0)).coefficients
        return np.hstack([project(near, values), estimates])

    # A row that helped to fit a feature would flatter it, so each fold's come from the others.
    masses = fit_point_masses(gaps, outputs)
    spectra = fit_spectra(runs, gaps)
    features = Features(
        transform, runs, linear(training), noise, directions, strengths, masses, spectra
    )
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
        for at in features.blocks(len(own)):
            table[own[at]] = others(gaps[own[at]])
    standard = fit_standardiser(table)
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
    radius = np.quantile(remoteness(transform, some_rows(gaps)), 0.99) + np.float32(1e-6)
    return Summaries(transform, features, coefficients @ mixing, radius), values @ mixing


def _trend_directions(inputs: np.ndarray, outputs: np.ndarray) -> tuple[Any, ...]:
    """The noise, directions and strengths, and a function that finds those directions afresh."""
    inputs = some_rows(inputs, TREND_ROWS)
    outputs = some_rows(outputs, TREND_ROWS)
    trend, residuals = Trend.fit(inputs, outputs)
    noise = np.maximum(residuals.std(axis=0), 1e-3)
    terms = terms_of(inputs)
    root = np.linalg.qr(terms - terms.mean(axis=0), mode="r") / len(terms) ** 0.5
    most = max(1, min(2 * inputs.shape[1], outputs.shape[1] // 2))
    left, strengths, right = strong_directions(root @ trend.coefficients / noise, most=most)
    count = max(1, np.sum(strengths > WEAKEST))
    mixing = root.T @ left[:, :count] / (strengths[:count] + 1e-9)

    def project(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return (Trend.fit(inputs, outputs)[0].coefficients / noise**2).T @ mixing

    return noise, right[:count].T, np.hypot(1, strengths[:count]), project


def _useful_spreads(errors: np.ndarray, predicted: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    known = errors - Trend.fit(tame(_unit(estimates)), errors)[1]
    variances = errors.var(axis=0)  # zero where a parameter is estimated exactly
    gains = (errors - known) ** 2 - (errors - predicted) ** 2
    gains /= np.where(variances > 0, variances, np.inf)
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


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)
