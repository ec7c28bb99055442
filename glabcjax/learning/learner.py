"""One fit of the estimators to the simulations near the current posterior.

Rows are chosen by their parameters alone, so the likelihood that they show needs no weights.
Held-out simulations give each estimator an exponent.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.base import Estimator, WarmStart
from glabcjax.learning.fit import Fit
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.networks.validity import ValidityClassifier, fit_validity
from glabcjax.learning.regression.adjustment import adjust_nearest
from glabcjax.learning.scoring.stacking import Stacking
from glabcjax.learning.scoring.tables import crossed
from glabcjax.learning.scoring.tilt import fit_tilt
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.regression_summaries import RegressionSummaries
from glabcjax.learning.training_set import (
    Embedding,
    FitConfig,
    Observation,
    Role,
    TrainingSet,
    roles,
)
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import Parameters
from glabcjax.model.space import Space
from glabcjax.runtime.blas import one_blas_thread
from glabcjax.runtime.devices import side_by_side
from glabcjax.storage.frozen.summaries import Summaries, remoteness
from glabcjax.training.trainer import Schedule

WIDER_ROWS = 4000  # from the first rounds, which show what matters anywhere under the prior
SECOND_LOOK = 256  # checking rows on which every estimator is scored
CANDIDATES = 2  # rows that are looked at, for each that may judge
MOST_ELSEWHERE = 30_000  # rows from outside the fit, which may show the patterns of the means
LIKE_THE_DATA = 2 / 3  # the share of the tuning rows, nearest to the data, that judge


class FitResult(NamedTuple):
    fit: Fit
    scores: dict[str, float]  # of each estimator alone, in nats
    summaries: Summaries  # of gaps from the observed outputs, for ABC's distance
    guesses: np.ndarray  # vectors near the posterior, found without the likelihood
    rows: Simulations  # that it was fitted to
    bank: Parameters  # some of their parameters
    checking: Simulations  # rows of the same design that shaped nothing
    lost: float  # nats that the idle estimators would add on those; NaN if that was not asked
    ranks: np.ndarray | None = None  # in place of those: of each row, had it been left out


@one_blas_thread()
def learn(
    stream: Stream,
    space: Space,
    simulations: Simulations,
    observation: Observation,
    truncation: Truncation,
    kinds: Sequence[type[Estimator]],
    warm_starts: Mapping[str, WarmStart],
    config: FitConfig,
    error: MeasurementError | None = None,
) -> FitResult | None:
    """None if too few simulations have succeeded, or no estimator applies."""
    rng = stream.child("rows").generator()
    role = roles(simulations)
    chosen = _choose_rows(simulations, role, truncation, config.most_rows)

    def successes(index: np.ndarray) -> Simulations:
        rows = simulations.rows(index[simulations.succeeded[index]])
        return rows if error is None else rows._replace(outputs=error(rng, rows.outputs))

    tried = chosen[role[chosen] != Role.CHECK]
    rows = successes(tried)
    trains = roles(rows) == Role.TRAIN
    if trains.sum() < SETTINGS.least_successes or (~trains).sum() < 2:
        return None
    is_teaching = simulations.succeeded & (role == Role.TRAIN)
    wider = simulations.rows(np.flatnonzero(is_teaching)[: min(config.most_rows, WIDER_ROWS)])
    others = np.setdiff1d(np.flatnonzero(is_teaching), chosen)
    room = 2 * config.most_elements // simulations.outputs.shape[1]
    elsewhere = simulations.rows(others[:: 1 + len(others) // min(room, MOST_ELSEWHERE)])
    training_set = TrainingSet(stream, rows, wider, elsewhere, observation, config, space)
    estimators = _fit_estimators(training_set, kinds, warm_starts)
    if not estimators:
        return None
    first = simulations.outputs[:, :1]  # which shows a failure, and spares copying the rest
    validity = fit_validity_classifier(
        training_set, simulations._replace(outputs=first).rows(tried)
    )

    embedding = training_set.embed(RegressionSummaries)
    assert embedding is not None and isinstance(embedding.statistics, RegressionSummaries)
    gaps = embedding.values - embedding.statistics(observation.values[None])
    bank = rows.parameters.rows(rng.permutation(np.flatnonzero(trains))[: SETTINGS.bank])
    judged = _like_the_data(rng, training_set, embedding, rows.rows(~trains), config.judged)
    stacking = Stacking(rng, space, training_set, estimators, bank, embedding.values)
    weights, scores = stacking.choose(judged)
    exponents = dict(zip(estimators, weights.tolist()))

    tilt = np.zeros(training_set.inputs.shape[1])
    if config.tilts and not any(
        own.is_density and exponents[own.name] for own in estimators.values()
    ):
        table = functools.partial(_table, training_set, estimators, exponents)
        tilt = fit_tilt(rng, table, training_set.inputs, gaps)
    fit = Fit(
        estimators=estimators,
        exponents=exponents,
        coordinates=training_set.coordinates,
        tilt=tilt.astype(np.float32),
        truncation=truncation,
        validity=validity,
        can_fail=validity is not None,
    )
    checking = successes(chosen[role[chosen] == Role.CHECK])
    checking = _like_the_data(rng, training_set, embedding, checking, config.judged)
    lost = np.nan
    if config.is_last:
        lost = stacking.lost_information(checking.rows(slice(SECOND_LOOK)), weights)
    return FitResult(
        fit=fit,
        scores=dict(zip(estimators, scores.tolist())),
        summaries=embedding.statistics.summaries,
        guesses=adjust_nearest(rows.vector, gaps),
        rows=rows,
        bank=bank,
        checking=checking,
        lost=lost,
    )


def _choose_rows(
    simulations: Simulations, role: np.ndarray, truncation: Truncation, most: int
) -> np.ndarray:
    """The newest rows in the region, which is widened if it holds too few."""
    depths = truncation.depth(simulations.vector)
    fewest = SETTINGS.fewest_rows + 10 * simulations.vector.shape[1]
    usable = simulations.succeeded & (role != Role.CHECK)
    lowest = np.sort(depths[usable])[::-1][:fewest].min(initial=0)
    return np.flatnonzero(depths >= lowest - 1)[-most:]


def _fit_estimators(
    training_set: TrainingSet,
    kinds: Sequence[type[Estimator]],
    warm_starts: Mapping[str, WarmStart],
) -> dict[str, Estimator]:
    """Side by side, since training one leaves a core idle."""

    def fit(kind: type[Estimator]) -> Estimator | None:
        rng = training_set.stream.child(kind.name).generator()
        return kind.fit(rng, training_set, warm_starts.get(kind.name))

    fitted = side_by_side(fit, kinds)
    return {own.name: own for own in fitted if own is not None}


def fit_validity_classifier(
    training_set: TrainingSet, tried: Simulations
) -> ValidityClassifier | None:
    if tried.succeeded.all():
        return None
    training = roles(tried) == Role.TRAIN
    training[-1] &= not training.all()  # something must stop the training
    return fit_validity(
        training_set.stream.child("success").generator(),
        training_set.coordinates(tried.parameters),
        tried.succeeded,
        training,
        Schedule(training_set.config.steps, training_set.config.keep_going),
    )


def _like_the_data(
    rng: np.random.Generator,
    training_set: TrainingSet,
    embedding: Embedding,
    rows: Simulations,
    most: int,
) -> Simulations:
    """Some of the rows that are near the data, in their summaries and in their outputs.

    Either alone would let in some that have exploded or died out.
    """
    if not rows.size or not training_set.config.is_focused:
        return rows.rows(slice(most))
    rows = rows.rows(rng.permutation(rows.size)[: CANDIDATES * most])
    gaps = embedding.statistics(rows.outputs) - embedding.statistics(
        training_set.observation.values[None]
    )
    far = remoteness(training_set.transform, training_set.observation.gaps(rows.outputs))
    ranks = [own.argsort().argsort() for own in (np.linalg.norm(gaps, axis=1), far)]
    nearest_first = np.maximum(*ranks).argsort()
    alike = nearest_first[: max(int(LIKE_THE_DATA * rows.size), 100)]
    return rows.rows(rng.permutation(alike)[:most])


def _values(training_set: TrainingSet, estimator: Estimator, index: np.ndarray) -> np.ndarray:
    """What an estimator reads of these rows: for training rows, as if each had been left out."""
    embedding = training_set.embed(type(estimator.statistics))
    assert embedding is not None
    return estimator.padded(embedding.values[index])


def _table(
    training_set: TrainingSet,
    estimators: Mapping[str, Estimator],
    exponents: Mapping[str, float],
    index: np.ndarray,
) -> np.ndarray:
    """The log likelihood of each of these rows' outputs at each one's parameters."""
    total = np.zeros((len(index), len(index)))
    parameters = training_set.rows.parameters.rows(index)
    for name, own in estimators.items():
        if exponents[name]:
            total += exponents[name] * crossed(
                own, parameters, _values(training_set, own, index)
            ).mean(0)
    return total
