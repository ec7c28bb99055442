"""The outputs themselves, transformed, without those that have nothing to say."""

from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.regression.terms import terms_of
from glabcjax.learning.regression.transforms import dequantise
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree
from glabcjax.storage.frozen.scaling import OutputTransform

SCREENING_LEVEL = 0.02  # the chance of keeping any output that is unrelated to the parameters


@pytree
class RelevantOutputs:
    origin: Numbers
    transform: OutputTransform  # of the outputs less `origin`
    kept: Numbers

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet
    ) -> tuple[Self, np.ndarray] | None:
        """Many outputs are screened for dependence on the parameters, here or anywhere."""
        transform = training_set.transform
        near = training_set.rows.rows(some_rows(np.flatnonzero(training_set.is_train)))
        is_kept = np.isfinite(transform.standard.spread) & (near.outputs != near.outputs[0]).any(0)
        stride = len(is_kept) // SETTINGS.most_independent
        if stride > 2 and _depends(near.vector, near.outputs[:, ::stride]).mean() > 2 / stride:
            return None  # a sample of them shows that too many would be kept
        if is_kept.sum() > SETTINGS.most_correlated:
            is_kept &= _depends(near.vector, near.outputs) | _depends(
                training_set.wider.vector, training_set.wider.outputs
            )
        kept = np.flatnonzero(is_kept)
        if not 0 < len(kept) <= SETTINGS.most_independent:
            return None
        gaps = training_set.observation.gaps(training_set.rows.outputs)
        values = transform(dequantise(rng, gaps, np.asarray(transform.is_count)))[:, kept]
        return cls(training_set.observation.values, transform, kept), values

    def __call__(self, outputs: Either) -> Either:
        return self.transform(outputs - self.origin)[:, self.kept]


def _depends(vectors: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Which outputs have a location or spread that moves with the parameters, by rank tests."""
    from scipy.special import chdtrc
    from scipy.stats import rankdata

    count, size = vectors.shape
    inputs = rankdata(vectors, axis=0) / (count + 1) - 0.5
    ranks = rankdata(outputs, axis=0) / (count + 1) - 0.5
    terms = terms_of(inputs) if count > 10 * size**2 else np.hstack([inputs, inputs**2])
    basis = np.linalg.qr(terms - terms.mean(axis=0))[0]
    p_values = []
    for values in (ranks, ranks**2):
        values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)
        scores = (basis.T @ values) ** 2
        for freedom in (size, len(scores)):
            p_values.append(chdtrc(freedom, scores[:freedom].sum(axis=0)))
    return np.min(p_values, axis=0) < SCREENING_LEVEL / len(p_values) / outputs.shape[1]
