"""Outputs that are independent given the parameters, each with a mean and a scale of its own."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.values.preparation import prepare
from glabcjax.pytrees import pytree


@pytree
class IndependentValues(ValueEstimator):
    name = "values"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        prepared = lesson.shared(prepare)
        return None if prepared is None else cls.of(rng, lesson, prepared, prepared.sequence)
