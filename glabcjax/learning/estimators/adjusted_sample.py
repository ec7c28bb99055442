"""The last round's ABC sample after regression adjustment, divided by the prior."""

from typing import Self

import numpy as np
from jax import Array

from glabcjax.learning.estimators.base import Estimator, WarmStart
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.regression.adjustment import (
    Adjustment,
    abc_weights,
    choose_width,
    fit_adjustment,
)
from glabcjax.learning.summarisers.regression_summaries import RegressionSummaries
from glabcjax.learning.summarisers.relevant_outputs import RelevantOutputs
from glabcjax.model.candidates import effective_size
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree

SLOTS = 4  # for components, so that other data seldom need another program


@pytree
class AdjustedSample(Estimator):
    name = "adjustment"

    adjustment: Adjustment

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        """Only for the answer, and on the view that better predicts held-out parameters."""
        if not lesson.effort.is_last:
            return None
        is_latest = lesson.rows.stage == lesson.rows.stage.max()
        vectors = lesson.rows.vector[is_latest]
        log_ratios = lesson.rows.log_ratio[is_latest]
        training = lesson.training[is_latest]
        views = [lesson.view(RegressionSummaries)]
        if lesson.rows.outputs.shape[1] <= 2 * vectors.shape[1]:  # summaries are hardly shorter
            views.append(lesson.view(RelevantOutputs))
        usable = [(view.summariser, view.values[is_latest]) for view in views if view is not None]

        summariser, values = usable[-1]
        distances = np.linalg.norm(values - summariser(lesson.observation.values[None]), axis=1)
        width = choose_width(distances, log_ratios, len(vectors) / 3)
        weights = abc_weights(distances, log_ratios, width)
        best = None
        top = -np.inf
        for summariser, values in usable:
            if effective_size(weights[training]) <= 2 * (vectors.shape[1] + values.shape[1]):
                continue
            fitted = fit_adjustment(rng, vectors[training], values[training], weights[training])
            score = weights[~training] @ fitted.log_density(vectors[~training], values[~training])
            if score > top:
                best = cls(summariser, fitted.in_slots(SLOTS))
                top = score
        return best

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        return self.adjustment.over_prior(parameters, values)[None]
