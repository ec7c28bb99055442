"""The density of one row, for a few outputs that are independent repeats of it."""

from typing import Self

import jax
import numpy as np
from jax import Array

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.mixture_estimator import MixtureEstimator
from glabcjax.learning.summaries.coded_values import CodedValues
from glabcjax.learning.summaries.repeated_rows import RepeatedRows
from glabcjax.learning.training_set import TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree


@pytree
class RowDensity(MixtureEstimator):
    name = "rows"
    cost = 0.2
    may_trail = False  # a loss on held-out data means that the rows are not independent

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        """Unless a row is one value, and the densities by value apply."""
        embedding = training_set.embed(RepeatedRows)
        if embedding is None or (
            embedding.values.shape[2] == 1 and training_set.embed(CodedValues)
        ):
            return None
        return cls.of(rng, training_set, embedding, previous, correlated=True)

    @property
    def is_direct(self) -> bool:
        return True

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        by_row = jax.vmap(self.density.log_prob, (None, 1))
        return by_row(self.coordinates(parameters), values).sum(axis=0)
