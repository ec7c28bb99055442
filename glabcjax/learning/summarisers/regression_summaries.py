"""Estimates of the parameters, regressed on features of the outputs."""

from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.summarisers.feature_regression import fit_summaries
from glabcjax.pytrees import pytree, static
from glabcjax.storage.frozen.summaries import Summaries


@pytree
class RegressionSummaries:
    origin: Numbers
    summaries: Summaries  # of the outputs less `origin`
    dtype: np.dtype = static()

    @classmethod
    def fit(cls, rng: np.random.Generator, lesson: Lesson) -> tuple[Self, np.ndarray]:
        observation = lesson.observation
        summaries, values = fit_summaries(
            lesson.inputs,
            observation.gaps(lesson.rows.outputs),
            lesson.transform,
            observation.values,
            observation.layout,
            lesson.training,
        )
        return cls(observation.values, summaries, observation.dtype), values

    def __call__(self, outputs: Either) -> Either:
        return self.summaries((outputs - self.origin).astype(self.dtype))
