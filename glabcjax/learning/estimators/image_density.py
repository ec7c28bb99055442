"""The density of what a convolutional network makes of an image."""

from typing import Self

import jax
import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.estimators.summary_density import SPREAD_SUMMARIES
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.image_summaries import ImageSummaries
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class ImageDensity(MixtureEstimator):
    name = "image"
    cost = 2.0
    may_rest = False  # its network takes several rounds to learn anything

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        embedding = training_set.embed(ImageSummaries, (previous or {}).get("filters"))
        if embedding is None:
            return None
        size = training_set.inputs.shape[1]
        spare = max(2 * size + SPREAD_SUMMARIES - embedding.values.shape[1], 0)
        correlated = size <= SETTINGS.most_correlated
        return cls.of(rng, training_set, embedding, previous, correlated=correlated, spare=spare)

    def warm_start(self) -> WarmStart:
        assert isinstance(self.statistics, ImageSummaries)
        filters = jax.tree.leaves(self.statistics.network.filters)
        return MixtureEstimator.warm_start(self) | {"filters": filters}
