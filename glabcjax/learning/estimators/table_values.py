"""Independent rows of a wide table, each value given those to its left."""

from typing import Self

import numpy as np

from glabcjax.learning.autoregressive.table import TableDensity
from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator, schedule_for
from glabcjax.learning.summaries.coded_table import CodedTable
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class TableValues(ValueEstimator):
    name = "table"
    may_trail = False  # a loss on held-out data means that the rows are not independent

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        embedding = training_set.embed(CodedTable)
        if embedding is None:
            return None
        assert isinstance(embedding.statistics, CodedTable)
        density = TableDensity.of(embedding.statistics)
        schedule = schedule_for(training_set, embedding.values.shape[-1])
        networks = density.train(
            rng, training_set.inputs, embedding.values, training_set.is_train, schedule
        )
        return cls(embedding.statistics, training_set.coordinates, density, networks)
