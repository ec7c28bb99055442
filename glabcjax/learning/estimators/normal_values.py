"""Outputs that are normal and independent about smooth means, as in a regression.

Least squares fits all of it, so where it holds it has no network's noise, and costs the same to
evaluate however long the data are.
"""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either
from glabcjax.learning.autoregressive.baseline import Baseline
from glabcjax.learning.autoregressive.preparation import prepare
from glabcjax.learning.autoregressive.scale import OUTLIER, LogScale
from glabcjax.learning.estimators.base import Estimator, WarmStart
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.regression.terms import terms_of
from glabcjax.learning.summaries.coded_values import POSITION, CodedValues
from glabcjax.learning.summaries.mean_patterns import MeanPatterns
from glabcjax.learning.training_set import TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree


@pytree
class NormalValues(Estimator):
    name = "normal"
    is_density = True
    cost = 0.2

    coordinates: Coordinates
    baseline: Baseline
    count: float  # of the outputs that vary

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        embedding = training_set.embed(MeanPatterns)
        prepared = training_set.shared(prepare)
        if embedding is None or prepared is None:
            return None
        count = float(np.sum(prepared.sequence.places.used))
        baseline = prepared.sequence.density.baseline
        variances = _squares(baseline, baseline(training_set.inputs)[0], embedding.values) / count
        terms = terms_of(training_set.inputs)
        log_scale = LogScale.fit(terms[training_set.is_train], variances[training_set.is_train])
        # The means lie closer to the rows that they were fitted to than they will to the data.
        ratios = (variances * np.exp(-2 * log_scale(terms)))[~training_set.is_train]
        typical = np.minimum(ratios, OUTLIER * np.median(ratios)).mean()
        baseline = baseline._replace(log_scale=log_scale.shifted(np.log(typical + 1e-30) / 2))
        return cls(embedding.statistics, training_set.coordinates, baseline, count)

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        factors, log_scale = self.baseline(jnp.asarray(self.coordinates(parameters)))
        squares = _squares(self.baseline, factors, values) * jnp.exp(-2 * log_scale)
        log_height = values[:, -1] - self.count * (log_scale + math.log(2 * math.pi) / 2)
        return (log_height - squares / 2)[None]

    def by_output(
        self, parameters: Parameters, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        coded = self._coded
        baseline = self.baseline
        values = coded(outputs)
        factors, log_scale = baseline(self.coordinates(parameters))
        position = (values[:, POSITION] - baseline.level) / baseline.noise
        residuals = (position - factors @ baseline.loadings) * np.exp(-log_scale)[:, None]
        log_jacobian = coded.log_jacobian(values) - np.log(baseline.noise) - log_scale[:, None]
        log_density = log_jacobian - (residuals**2 + math.log(2 * math.pi)) / 2
        size = outputs.shape[1]
        return coded.flat(log_density, size), coded.flat(log_jacobian, size)

    def is_scored(self, size: int) -> np.ndarray:
        return self._coded.flat(np.asarray(self._coded.used), size)

    @property
    def _coded(self) -> CodedValues:
        assert isinstance(self.statistics, MeanPatterns)
        return self.statistics.coded


def _squares(baseline: Baseline, factors: Either, values: Either) -> Either:
    """The sum of squared residuals, from a row of `MeanPatterns`."""
    return values[:, -2] + len(baseline.level) * ((values[:, :-2] - factors) ** 2).sum(axis=1)
