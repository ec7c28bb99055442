"""The density of one row, for a few outputs that are independent repeats of it."""

from typing import Self

import jax
import numpy as np
from jax import Array

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.summarisers.coded_values import CodedValues
from glabcjax.learning.summarisers.repeated_rows import RepeatedRows
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree


@pytree
class RowDensity(MixtureEstimator):
    name = "rows"
    cost = 0.2
    may_trail = False  # a loss on held-out data means that the rows are not independent

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        """Unless a row is one value, and the densities by value apply."""
        view = lesson.view(RepeatedRows)
        if view is None or (view.values.shape[2] == 1 and lesson.view(CodedValues)):
            return None
        return cls.of(rng, lesson, view, previous, correlated=True)

    @property
    def is_direct(self) -> bool:
        return True

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        by_row = jax.vmap(self.density.log_prob, (None, 1))
        return by_row(self.coordinates(parameters), values).sum(axis=0)
