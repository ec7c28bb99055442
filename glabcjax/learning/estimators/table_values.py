"""Independent rows of a wide table, each value given those to its left."""

from typing import Self

import numpy as np

from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator, schedule_for
from glabcjax.learning.lesson import Lesson
from glabcjax.learning.summarisers.coded_table import CodedTable
from glabcjax.learning.values.table import TableDensity
from glabcjax.pytrees import pytree


@pytree
class TableValues(ValueEstimator):
    name = "table"
    may_trail = False  # a loss on held-out data means that the rows are not independent

    @classmethod
    def fit(
        cls, rng: np.random.Generator, lesson: Lesson, previous: WarmStart | None
    ) -> Self | None:
        view = lesson.view(CodedTable)
        if view is None:
            return None
        assert isinstance(view.summariser, CodedTable)
        density = TableDensity.of(view.summariser)
        schedule = schedule_for(lesson, view.values.shape[-1])
        networks = density.train(rng, lesson.inputs, view.values, lesson.training, schedule)
        return cls(view.summariser, lesson.coordinates, density, networks)
