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
    cost = 0.2

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        view = lesson.view(RelevantOutputs)
        if view is None:
            return None
        correlated = view.values.shape[1] <= SETTINGS.most_correlated
        return cls.of(rng, lesson, view, previous, correlated=correlated)

    @property
    def is_direct(self) -> bool:
        """A few outputs picked from many are free of the noise that the others would add."""
        assert isinstance(self.summariser, RelevantOutputs)
        is_picked = len(self.summariser.origin) > SETTINGS.most_correlated
        return self.density.shape.correlated and (is_picked or self.is_plain)

    @property
    def is_plain(self) -> bool:
        return self.density.is_plain
