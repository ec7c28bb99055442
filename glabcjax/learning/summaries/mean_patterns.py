"""All that matters of outputs that are normal about a few patterns, with one scale."""

from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.autoregressive.preparation import prepare
from glabcjax.learning.summaries.coded_values import EXTENT, POSITION, CodedValues
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree


@pytree
class MeanPatterns:
    coded: CodedValues
    level: Numbers
    noise: Numbers
    loadings: Numbers  # orthogonal, each of unit mean square or zero

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet
    ) -> tuple[Self, np.ndarray] | None:
        """None for counts and point masses."""
        prepared = training_set.shared(prepare)
        if prepared is None:
            return None
        density = prepared.sequence.density
        if density.form.has_counts or density.form.has_masses:
            return None
        coded = prepared.embedding.statistics
        assert isinstance(coded, CodedValues)
        baseline = density.baseline
        patterns = cls(coded, baseline.level, baseline.noise, baseline.loadings)
        return patterns, patterns.of_coded(prepared.embedding.values)

    def __call__(self, outputs: Either) -> Either:
        return self.of_coded(self.coded(outputs))

    def of_coded(self, values: Either) -> Either:
        """Each pattern's coefficient, the sum of squares that they leave, and the log Jacobian."""
        xp = namespace(values)
        used = self.coded.used
        position = used * (values[:, POSITION] - self.level) / self.noise
        coefficients = matmul(position, self.loadings.T) / len(used)
        left = ((position - matmul(coefficients, self.loadings)) ** 2).sum(axis=1)
        log_jacobian = (used * (values[:, EXTENT] - xp.log(self.noise))).sum(axis=1)
        return xp.column_stack([coefficients, left, log_jacobian]).astype(np.float32)
