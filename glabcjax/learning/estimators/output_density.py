"""The density of the outputs that matter: jointly if they are few, and else one by one."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class OutputDensity(MixtureEstimator):
    name = "outputs"
    cost = 0.2

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        embedding = training_set.embed(RelevantOutputs)
        if embedding is None:
            return None
        correlated = embedding.values.shape[1] <= SETTINGS.most_correlated
        return cls.of(rng, training_set, embedding, previous, correlated=correlated)

    @property
    def is_direct(self) -> bool:
        """A few outputs picked from many are free of the noise that the others would add."""
        assert isinstance(self.statistics, RelevantOutputs)
        is_picked = len(self.statistics.origin) > SETTINGS.most_correlated
        return self.density.shape.correlated and (is_picked or self.is_plain)

    @property
    def is_plain(self) -> bool:
        return self.density.is_plain
