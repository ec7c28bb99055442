"""The density of the outputs that matter: jointly if they are few, and else one by one."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summarisers.relevant_outputs import RelevantOutputs
from glabcjax.pytrees import pytree


@pytree
class OutputDensity(MixtureEstimator):
    name = "outputs"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        view = lesson.view(RelevantOutputs)
        if view is None:
            return None
        correlated = view.values.shape[1] <= SETTINGS.most_correlated
        return cls.of(rng, lesson, view, previous, correlated=correlated)
