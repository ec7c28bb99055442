"""One fit to a few dozen or a few hundred simulations, each scored as if it had been left out."""

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.fit import Fit
from glabcjax.learning.gaussian_process.emulator import Emulation, Emulator, SummaryEmulator
from glabcjax.learning.gaussian_process.process import MOST_KERNELS
from glabcjax.learning.learner import FitResult, fit_validity_classifier
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.regression.adjustment import adjust_nearest
from glabcjax.learning.regression.transforms import dequantise
from glabcjax.learning.scoring.contrastive import ContrastiveScore
from glabcjax.learning.scoring.negatives import nearby_negatives
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.regression_summaries import RegressionSummaries
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import Embedding, FitConfig, Observation, TrainingSet
from glabcjax.learning.truncation import Truncation
from glabcjax.model.space import Space
from glabcjax.runtime.blas import one_blas_thread
from glabcjax.runtime.devices import side_by_side


@one_blas_thread()
def learn_from_few(
    stream: Stream,
    space: Space,
    simulations: Simulations,
    observation: Observation,
    truncation: Truncation,
    config: FitConfig,
    error: MeasurementError | None,
) -> FitResult | None:
    """As `learn`, but from every row: far ones keep the emulator's doubt from spreading there."""
    rng = stream.child("rows").generator()
    rows = simulations.rows(simulations.succeeded)
    if rows.size < SETTINGS.few.least_successes:
        return None
    if error is not None:
        rows = rows._replace(outputs=error(rng, rows.outputs))
    none = rows.rows(slice(0))
    training_set = TrainingSet(
        stream, rows, rows, none, observation, config, space, trains_on_all=True
    )
    summaries = training_set.embed(RegressionSummaries)
    assert summaries is not None and isinstance(summaries.statistics, RegressionSummaries)
    embeddings = []
    if outputs := _varying_outputs(rng, training_set):
        embeddings.append((Emulator, outputs))
    if not outputs or outputs.values.shape[1] > space.size:
        embeddings.append((SummaryEmulator, summaries))
    fitted = side_by_side(lambda own: Emulation.of(own[0], training_set, own[1]), embeddings)

    judged = rows.rows(slice(-SETTINGS.few.judged, None))
    negatives, log_design = nearby_negatives(
        rng, space, judged.vector, rows.vector, summaries.values
    )
    tables = np.array([own.without_own(negatives) for own in fitted])
    contrastive = ContrastiveScore.of_tables(tables, log_design)
    weights = contrastive.best_weights()
    flattened = weights * rows.size / (rows.size + SETTINGS.few.rows_spent)
    estimators = {own.estimator.name: own.estimator for own in fitted}
    validity = fit_validity_classifier(training_set, simulations)
    fit = Fit(
        estimators=dict(estimators),
        exponents=dict(zip(estimators, flattened.tolist())),
        coordinates=training_set.coordinates,
        tilt=np.zeros(training_set.inputs.shape[1], np.float32),
        truncation=truncation._replace(level=-np.inf),  # an emulator knows where it is ignorant
        validity=validity,
        can_fail=validity is not None,
    )
    gaps = summaries.values - summaries.statistics(observation.values[None])
    return FitResult(
        fit=fit,
        scores=dict(zip(estimators, contrastive.scores().tolist())),
        summaries=summaries.statistics.summaries,
        guesses=adjust_nearest(rows.vector, gaps),
        rows=_within(rows, truncation),
        bank=rows.parameters,
        checking=none,
        lost=np.nan,
        ranks=contrastive.ranks(rng, flattened, judged.natural, negatives.natural[:, 1:]),
    )


def _within(rows: Simulations, truncation: Truncation) -> Simulations:
    """Those that the data can be held against: the prior's would hide any misfit."""
    depths = truncation.depth(rows.vector)
    return rows.rows(depths >= np.sort(depths)[-SETTINGS.few.fewest_first :].min(initial=0))


def _varying_outputs(rng: np.random.Generator, training_set: TrainingSet) -> Embedding | None:
    """None are screened out: a test on so few rows would miss most that matter."""
    transform = training_set.transform
    kept = np.flatnonzero(np.isfinite(transform.standard.spread))
    if not 0 < len(kept) <= SETTINGS.most_independent:
        return None
    gaps = training_set.observation.gaps(training_set.rows.outputs)
    if len(kept) <= MOST_KERNELS:  # or a kernel of its own could fit a run of equal counts exactly
        gaps = dequantise(rng, gaps, np.asarray(transform.is_count))
    return Embedding(
        RelevantOutputs(training_set.observation.values, transform, kept), transform(gaps)[:, kept]
    )
