"""A wide table whose rows are alike, with each column coded in its own way."""

import dataclasses
from typing import Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, namespace
from glabcjax.learning.autoregressive.arrangement import MOST_COLUMNS, Arrangement
from glabcjax.learning.summaries.coded_values import ALIKE, EXTENT, KIND, POSITION, CodedValues
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree, static

WIDEST = 24  # columns
FEWEST_ROWS = 8
MOST_LEVELS = 12  # of a column of whole numbers, each of which then has a chance of its own


@pytree
class CodedTable(CodedValues):
    """In a column with few levels, a value's extent is the number of its level."""

    width: int = static()

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet
    ) -> tuple[Self, np.ndarray] | None:
        places = Arrangement.of_table(training_set.observation.layout)
        if places is None or not MOST_COLUMNS < places.stride <= WIDEST:
            return None
        width = places.stride
        if len(places.source) < FEWEST_ROWS * width:
            return None
        coded = CodedValues.of(training_set, places)
        if coded is None:
            return None
        is_unused = ~np.reshape(coded.used, (-1, width))
        centres, spreads = (
            np.ma.array(own.reshape(-1, width), mask=is_unused)
            for own in (coded.centre, coded.spread)
        )
        if np.ma.any(np.ma.ptp(centres, axis=0) > ALIKE * spreads.min(axis=0)):
            return None
        shared = dataclasses.replace(
            coded,
            centre=np.resize(centres.mean(axis=0).filled(0), is_unused.size),
            spread=np.resize(spreads.mean(axis=0).filled(1), is_unused.size),
        )
        table = cls(**vars(shared), width=width)
        return table, table.in_blocks(training_set.rows.outputs)

    @property
    def levels(self) -> Numbers:
        """How many there are at each place, or 0 where the values are not taken as levels."""
        kind = self.kind
        count = kind.highest - kind.lowest + 1
        has_masses = ~namespace(kind.masses).isnan(kind.masses).all(axis=1)
        return count * (kind.is_count & ~has_masses & (count <= MOST_LEVELS))

    def __call__(self, outputs: Either) -> Either:
        xp = namespace(outputs)
        values = super().__call__(outputs)
        level = xp.clip(outputs[:, self.index] - self.kind.lowest, 0, self.levels - 1)
        extent = xp.where(self.levels > 0, xp.round(level), values[:, EXTENT]).astype(np.float32)
        return xp.stack([values[:, POSITION], extent, values[:, KIND]], axis=1)
