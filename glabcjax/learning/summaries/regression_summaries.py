"""Estimates of the parameters, regressed on features of the outputs."""

from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers
from glabcjax.learning.summaries.feature_regression import fit_summaries
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree, static
from glabcjax.storage.frozen.summaries import Summaries


@pytree
class RegressionSummaries:
    origin: Numbers
    summaries: Summaries  # of the outputs less `origin`
    dtype: np.dtype = static()

    @classmethod
    def fit(cls, rng: np.random.Generator, training_set: TrainingSet) -> tuple[Self, np.ndarray]:
        observation = training_set.observation
        summaries, values = fit_summaries(
            training_set.inputs,
            observation.gaps(training_set.rows.outputs),
            training_set.transform,
            observation.values,
            observation.layout,
            training_set.is_train,
        )
        return cls(observation.values, summaries, observation.dtype), values

    def __call__(self, outputs: Either) -> Either:
        return self.summaries((outputs - self.origin).astype(self.dtype))
