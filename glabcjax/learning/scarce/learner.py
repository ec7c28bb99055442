"""One fit to a few dozen or a few hundred simulations, each scored as if it had been left out."""

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.fit import Fit
from glabcjax.learning.learner import Learned, fit_chance_of_success
from glabcjax.learning.lesson import Effort, Lesson, Observation, View
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.region import Region
from glabcjax.learning.regression.adjustment import adjust_nearest
from glabcjax.learning.regression.transforms import dequantise
from glabcjax.learning.scarce.emulator import Emulation, Emulator, SummaryEmulator
from glabcjax.learning.scarce.process import MOST_KERNELS
from glabcjax.learning.scoring.nearby import nearby_rivals
from glabcjax.learning.scoring.stacking import Contrast
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summarisers.regression_summaries import RegressionSummaries
from glabcjax.learning.summarisers.relevant_outputs import RelevantOutputs
from glabcjax.model.space import Space
from glabcjax.runtime.blas import one_blas_thread
from glabcjax.runtime.devices import side_by_side


@one_blas_thread()
def learn_from_few(
    stream: Stream,
    space: Space,
    simulations: Simulations,
    observation: Observation,
    region: Region,
    effort: Effort,
    error: MeasurementError | None,
) -> Learned | None:
    """As `learn`, but from every row: far ones keep the emulator's doubt from spreading there."""
    rng = stream.child("rows").generator()
    rows = simulations.rows(simulations.succeeded)
    if rows.size < SETTINGS.scarce.least_successes:
        return None
    if error is not None:
        rows = rows._replace(outputs=error(rng, rows.outputs))
    none = rows.rows(slice(0))
    lesson = Lesson(stream, rows, rows, none, observation, effort, space, trains_on_all=True)
    summaries = lesson.view(RegressionSummaries)
    assert summaries is not None and isinstance(summaries.summariser, RegressionSummaries)
    views = []
    if outputs := _varying_outputs(rng, lesson):
        views.append((Emulator, outputs))
    if not outputs or outputs.values.shape[1] > space.size:
        views.append((SummaryEmulator, summaries))
    fitted = side_by_side(lambda own: Emulation.of(own[0], lesson, own[1]), views)

    judged = rows.rows(slice(-SETTINGS.scarce.judged, None))
    rivals, log_design = nearby_rivals(rng, space, judged.vector, rows.vector, summaries.values)
    tables = np.array([own.without_own(rivals) for own in fitted])
    contrast = Contrast.of_tables(tables, log_design)
    weights = contrast.best_weights()
    flattened = weights * rows.size / (rows.size + SETTINGS.scarce.rows_spent)
    estimators = {own.estimator.name: own.estimator for own in fitted}
    success = fit_chance_of_success(lesson, simulations)
    fit = Fit(
        estimators=dict(estimators),
        exponents=dict(zip(estimators, flattened.tolist())),
        coordinates=lesson.coordinates,
        tilt=np.zeros(lesson.inputs.shape[1], np.float32),
        region=region._replace(level=-np.inf),  # an emulator knows where it is ignorant
        success=success,
        can_fail=success is not None,
    )
    gaps = summaries.values - summaries.summariser(observation.values[None])
    return Learned(
        fit=fit,
        scores=dict(zip(estimators, contrast.scores().tolist())),
        summaries=summaries.summariser.summaries,
        guesses=adjust_nearest(rows.vector, gaps),
        rows=_within(rows, region),
        bank=rows.parameters,
        checking=none,
        lost=np.nan,
        ranks=contrast.ranks(rng, flattened, judged.natural, rivals.natural[:, 1:]),
    )


def _within(rows: Simulations, region: Region) -> Simulations:
    """Those that the data can be held against: the prior's would hide any misfit."""
    depths = region.depth(rows.vector)
    return rows.rows(depths >= np.sort(depths)[-SETTINGS.scarce.fewest_first :].min(initial=0))


def _varying_outputs(rng: np.random.Generator, lesson: Lesson) -> View | None:
    """None are screened out: a test on so few rows would miss most that matter."""
    transform = lesson.transform
    kept = np.flatnonzero(np.isfinite(transform.standard.spread))
    if not 0 < len(kept) <= SETTINGS.most_independent:
        return None
    gaps = lesson.observation.gaps(lesson.rows.outputs)
    if len(kept) <= MOST_KERNELS:  # or a kernel of its own could fit a run of equal counts exactly
        gaps = dequantise(rng, gaps, np.asarray(transform.is_count))
    return View(
        RelevantOutputs(lesson.observation.values, transform, kept), transform(gaps)[:, kept]
    )
