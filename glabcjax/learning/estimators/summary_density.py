"""The density of summaries that estimate the parameters."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.networks.mixture_density import SHORT
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.regression_summaries import RegressionSummaries
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree

SPREAD_SUMMARIES = 2  # that there is room for beside the estimates, without a new shape


@pytree
class SummaryDensity(MixtureEstimator):
    name = "summaries"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        """Unless the outputs are no longer, and so few that their own density is learnt well."""
        outputs = training_set.rows.outputs.shape[1]
        if outputs <= min(SHORT, training_set.inputs.shape[1]) and training_set.embed(
            RelevantOutputs
        ):
            return None
        embedding = training_set.embed(RegressionSummaries)
        assert embedding is not None
        spare = max(training_set.inputs.shape[1] + SPREAD_SUMMARIES - embedding.values.shape[1], 0)
        correlated = (
            training_set.inputs.shape[1] <= SETTINGS.most_correlated
        )  # else whitening must do
        return cls.of(rng, training_set, embedding, previous, correlated=correlated, spare=spare)
