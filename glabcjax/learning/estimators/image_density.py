"""The density of what a convolutional network makes of an image."""

from typing import Self

import jax
import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.estimators.summary_density import SPREAD_SUMMARIES
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summarisers.image_summaries import ImageSummaries
from glabcjax.pytrees import pytree


@pytree
class ImageDensity(MixtureEstimator):
    name = "image"
    cost = 2.0
    may_rest = False  # its network takes several rounds to learn anything

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        view = lesson.view(ImageSummaries, (previous or {}).get("filters"))
        if view is None:
            return None
        size = lesson.inputs.shape[1]
        spare = max(2 * size + SPREAD_SUMMARIES - view.values.shape[1], 0)
        correlated = size <= SETTINGS.most_correlated
        return cls.of(rng, lesson, view, previous, correlated=correlated, spare=spare)

    def warm_start(self) -> WarmStart:
        assert isinstance(self.summariser, ImageSummaries)
        filters = jax.tree.leaves(self.summariser.network.filters)
        return MixtureEstimator.warm_start(self) | {"filters": filters}
