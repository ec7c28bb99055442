"""Each output given those before it, as in a series, a table's rows or a grid."""

from typing import Self

import numpy as np

from glabcjax.learning.autoregressive.history import has_memory
from glabcjax.learning.autoregressive.preparation import find_links, prepare, with_past
from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.value_estimator import ValueEstimator
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class DependentValues(ValueEstimator):
    name = "series"

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        """Only if the simulations show some dependence."""
        prepared = training_set.shared(prepare)
        if prepared is None:
            return None
        linked = find_links(training_set, prepared)
        if linked is None and not has_memory(prepared.residuals, prepared.arrangement.lags):
            return None
        return cls.of(rng, training_set, prepared, with_past(training_set, prepared, linked))
