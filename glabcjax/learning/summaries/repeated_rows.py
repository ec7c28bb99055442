"""A few outputs that are repeats of one shorter row, in whatever order the simulator gave them."""

from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.regression.transforms import dequantise, fit_transform
from glabcjax.learning.regression.trend import Trend
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree
from glabcjax.storage.frozen.scaling import OutputTransform

FEWEST_REPEATS = 3
LOOKED_AT = 2000  # simulations
UNLIKE = 4.0  # standard errors, at which two outputs cannot be swapped


@pytree
class RepeatedRows:
    index: Numbers  # of the flat outputs, shaped (repeat, column)
    origin: Numbers  # of each column
    transform: OutputTransform  # of a row less `origin`

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet
    ) -> tuple[Self, np.ndarray] | None:
        embedding = training_set.embed(RelevantOutputs)
        if (
            embedding is None
            or not FEWEST_REPEATS <= embedding.values.shape[1] <= SETTINGS.most_correlated
        ):
            return None
        assert isinstance(embedding.statistics, RelevantOutputs)
        kept = np.asarray(embedding.statistics.kept)
        few = some_rows(np.flatnonzero(training_set.is_train), LOOKED_AT)
        table = find_repeats(training_set.inputs[few], training_set.rows.outputs[few][:, kept])
        if table is None:
            return None
        index = kept[table]
        origin = training_set.observation.values[index[0]]
        gaps = (training_set.rows.outputs[:, index] - origin).astype(training_set.observation.dtype)
        inputs = np.repeat(training_set.inputs[few], len(index), axis=0)
        transform = fit_transform(rng, inputs, gaps[few].reshape(len(inputs), -1), origin)
        values = transform(dequantise(rng, gaps, np.asarray(transform.is_count)))
        return cls(index, origin, transform), values

    def __call__(self, outputs: Either) -> Either:
        """Shaped (data set, repeat, column)."""
        return self.transform(outputs[:, self.index] - self.origin)


def find_repeats(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray | None:
    """All the outputs as a table, if each is one of equally many that can be swapped.

    Those that can be swapped make a column, and those that vary together make a row. Whether the
    rows are independent is left to the held-out score.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.stats import rankdata

    ranks = (rankdata(outputs).reshape(outputs.shape) / outputs.size).astype(np.float32)
    probes = np.hstack([np.ones_like(inputs[:, :1]), inputs, inputs**2 - 1])
    residuals = Trend.fit(inputs, ranks)[1]
    means = ranks - residuals
    spreads = abs(ranks[:, :, None] - (means[:, :, None] + means[:, None]) / 2)
    differences = [ranks[:, :, None] - ranks[:, None], spreads - spreads.mT]
    is_alike = np.max([abs(_scores(probes, own)) for own in differences], axis=(0, 1)) < UNLIKE
    firsts = is_alike.argmax(axis=1)
    columns = [np.flatnonzero(firsts == first) for first in np.unique(firsts)]
    if len({len(own) for own in columns}) > 1 or len(columns[0]) < FEWEST_REPEATS:
        return None

    signs = np.sign(residuals)
    bonds = (_scores(probes, signs[:, :, None] * signs[:, None]) ** 2).sum(axis=0)
    table = columns[0][:, None]
    for column in columns[1:]:
        order = linear_sum_assignment(bonds[table][..., column].sum(axis=1), maximize=True)[1]
        table = np.column_stack([table, column[order]])
    return table


def _scores(probes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean product of each probe with each of the values, in standard errors."""
    return (
        np.tensordot(probes.T, values, 1) / (np.tensordot(probes.T**2, values**2, 1) + 1e-12) ** 0.5
    )
