"""Each output given those before it, as in a series, a table's rows or a grid."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.values.history import has_memory
from glabcjax.learning.values.preparation import find_links, prepare, with_past
from glabcjax.pytrees import pytree


@pytree
class DependentValues(ValueEstimator):
    name = "series"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        """Only if the simulations show some dependence."""
        prepared = lesson.shared(prepare)
        if prepared is None:
            return None
        linked = find_links(lesson, prepared)
        if linked is None and not has_memory(prepared.residuals, prepared.arrangement.lags):
            return None
        return cls.of(rng, lesson, prepared, with_past(lesson, prepared, linked))
