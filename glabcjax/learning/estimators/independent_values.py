"""Outputs that are independent given the parameters, each with a mean and a scale of its own."""

from typing import Self

import numpy as np

from glabcjax.learning.autoregressive.preparation import prepare
from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class IndependentValues(ValueEstimator):
    name = "values"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        prepared = training_set.shared(prepare)
        return None if prepared is None else cls.of(rng, training_set, prepared, prepared.sequence)
