"""The last round's ABC sample after regression adjustment, divided by the prior."""

from typing import Self

import numpy as np
from jax import Array

from glabcjax.learning.estimators.base import Estimator, WarmStart
from glabcjax.learning.regression.adjustment import (
    Adjustment,
    abc_weights,
    choose_width,
    fit_adjustment,
)
from glabcjax.learning.summaries.regression_summaries import RegressionSummaries
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import TrainingSet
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
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        """Only for the answer, and on the embedding that better predicts held-out parameters."""
        if not training_set.config.is_last:
            return None
        is_latest = training_set.rows.stage == training_set.rows.stage.max()
        vectors = training_set.rows.vector[is_latest]
        log_ratios = training_set.rows.log_ratio[is_latest]
        training = training_set.is_train[is_latest]
        embeddings = [training_set.embed(RegressionSummaries)]
        if (
            training_set.rows.outputs.shape[1] <= 2 * vectors.shape[1]
        ):  # summaries are hardly shorter
            embeddings.append(training_set.embed(RelevantOutputs))
        usable = [
            (embedding.statistics, embedding.values[is_latest])
            for embedding in embeddings
            if embedding is not None
        ]

        statistics, values = usable[-1]
        distances = np.linalg.norm(
            values - statistics(training_set.observation.values[None]), axis=1
        )
        width = choose_width(distances, log_ratios, len(vectors) / 3)
        weights = abc_weights(distances, log_ratios, width)
        best = None
        top = -np.inf
        for statistics, values in usable:
            if effective_size(weights[training]) <= 2 * (vectors.shape[1] + values.shape[1]):
                continue
            fitted = fit_adjustment(rng, vectors[training], values[training], weights[training])
            score = weights[~training] @ fitted.log_density(vectors[~training], values[~training])
            if score > top:
                best = cls(statistics, fitted.in_slots(SLOTS))
                top = score
        return best

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        return self.adjustment.over_prior(parameters, values)[None]
