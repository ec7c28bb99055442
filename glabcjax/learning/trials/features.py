"""Parameters and covariates as a trial's density sees them, and the range in which it has."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows, whitening
from glabcjax.simulators.trials.columns import Columns
from glabcjax.storage.frozen.scaling import Standardiser

MOST_MARKS = 12  # distinct integers, up to which each is marked as a category too
SKEWED = 2.0  # the upper range over the lower, from which positive values are logged
LEAST_WIDTH = 0.03  # in spreads, to which whitening may stretch a narrow direction
GENTLENESS = 0.25  # of a network's inputs, so that it starts nearly linear over the design
SOFTNESS = 0.2  # in spreads, of the penalty beyond the range


class Inputs(NamedTuple):
    """Along the last axis: for a regression, and for a network."""

    linear: Numbers
    tamed: Numbers

    @classmethod
    def join(cls, parts: Sequence["Inputs"]) -> "Inputs":
        on_host = all(isinstance(part.linear, np.ndarray) for part in parts)
        xp = np if on_host else jnp
        return cls(*(xp.concatenate(own, axis=-1) for own in zip(*parts)))

    def rows(self, index: np.ndarray | slice) -> "Inputs":
        return Inputs(self.linear[index], self.tamed[index])


class Range(NamedTuple):
    """What was simulated."""

    low: Numbers
    high: Numbers
    spread: Numbers  # inf for a constant

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        return cls(values.min(axis=0), values.max(axis=0), fit_standardiser(values).spread)

    def inside(self, values: Either) -> Either:
        return namespace(values).clip(values, self.low, self.high)

    def log_penalty(self, values: Array) -> Array:
        """A likelihood is held constant beyond the range, and this makes it fall there."""
        excess = (values - self.inside(values)) / (SOFTNESS * self.spread)
        return -0.5 * jnp.sum(excess**2, axis=-1)

    def is_beyond(self, values: np.ndarray) -> np.ndarray:
        """By more than rounding."""
        reach = 1e-6 * np.abs([self.low, self.high]).max(axis=0)
        return abs(values - self.inside(values)) > np.minimum(reach, self.spread)


class TrialFeatures(NamedTuple):
    range: Range
    centre: Numbers
    is_logged: Numbers
    standard: Standardiser  # after any logarithm
    whiten: Numbers
    source: Numbers  # each mark's column
    level: Numbers  # and its value there

    @classmethod
    def of(cls, values: np.ndarray, columns: Columns, logs: bool) -> "TrialFeatures":
        """Unless `logs`, no logarithm is taken, so that any value can be read later."""
        low, centre, high = np.quantile(some_rows(values), [0.02, 0.5, 0.98], axis=0)
        known = Range.of(values)
        is_logged = logs & (known.low > 0) & (high - centre > SKEWED * (centre - low))
        curved = np.where(is_logged, np.log(np.where(is_logged, values, 1)), values)
        standard = fit_standardiser(curved)
        marks = []
        for index, field in enumerate(columns.each):
            distinct = np.unique(values[:, index]) if field.kind == "i" else ()
            if len(field.levels) > 2 or 2 < len(distinct) <= MOST_MARKS:
                marks += [(index, level) for level in distinct]
            if len(field.levels) > 2:  # categories have no order
                standard.spread[index] = np.inf
        whiten = GENTLENESS * whitening(standard(some_rows(curved, 8192)), LEAST_WIDTH)
        source, level = np.reshape(marks, (-1, 2)).T
        return cls(known, centre, is_logged, standard, whiten, source.astype(int), level)

    def __call__(self, values: Numbers) -> Inputs:
        xp = namespace(values)
        linear = ((values - self.centre) / self.range.spread).astype(np.float32)
        curved = xp.where(self.is_logged, xp.log(xp.where(self.is_logged, values, 1)), values)
        tamed = matmul(self.standard(curved), self.whiten)
        marks = (values[..., self.source] == self.level).astype(np.float32)
        return Inputs.join([Inputs(linear, tamed), Inputs(marks, marks)])
