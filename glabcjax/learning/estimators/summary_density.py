"""The density of summaries that estimate the parameters."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.networks.mixture_density import SHORT
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summarisers.regression_summaries import RegressionSummaries
from glabcjax.learning.summarisers.relevant_outputs import RelevantOutputs
from glabcjax.pytrees import pytree

SPREAD_SUMMARIES = 2  # that there is room for beside the estimates, without a new shape


@pytree
class SummaryDensity(MixtureEstimator):
    name = "summaries"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        """Unless the outputs are no longer, and so few that their own density is learnt well."""
        outputs = lesson.rows.outputs.shape[1]
        if outputs <= min(SHORT, lesson.inputs.shape[1]) and lesson.view(RelevantOutputs):
            return None
        view = lesson.view(RegressionSummaries)
        assert view is not None
        spare = max(lesson.inputs.shape[1] + SPREAD_SUMMARIES - view.values.shape[1], 0)
        correlated = lesson.inputs.shape[1] <= SETTINGS.most_correlated  # else whitening must do
        return cls.of(rng, lesson, view, previous, correlated=correlated, spare=spare)
