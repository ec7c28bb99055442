"""Refusing, in 32 bits, a likelihood that was learnt in 64 and needs them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from glabcjax.model.decoding import scalars
from glabcjax.model.precision import needs_64_bits
from glabcjax.results.likelihood.learnt import LearnedLikelihood
from glabcjax.results.likelihood.of_data_sets import OfDataSets
from glabcjax.results.likelihood.of_trials import OfTrials

STEPS = 2**12  # of rounding, that the spread of the simulations must span
POSTERIOR_STEPS = 8  # and that of a posterior


def require_precision(learnt: LearnedLikelihood[Any]) -> None:
    if not _is_narrowed(learnt):
        return
    for label, size, spread in _extents(learnt):
        with np.errstate(over="ignore", invalid="ignore"):
            step = np.spacing(np.float32(abs(size) + spread))
        if 0 < spread < np.inf and not STEPS * step <= spread:
            raise needs_64_bits(label, size, spread)


def require_resolved(learnt: LearnedLikelihood[Any], samples: Mapping[str, np.ndarray]) -> None:
    """Enough data make a posterior too narrow for 32 bits, though the prior is not."""
    if not _is_narrowed(learnt):
        return
    spreads = dict(zip(learnt.params.labels("params"), learnt.range.spread))
    for label, values in scalars(samples, 2).items():
        if values.dtype.kind == "f" and spreads.get(label, np.inf) < np.inf:
            spread = values.std(dtype=float)
            if spread < POSTERIOR_STEPS * np.spacing(abs(values).max()):
                raise needs_64_bits(label, values.mean(dtype=float), spread)


def _is_narrowed(learnt: LearnedLikelihood[Any]) -> bool:
    """Whether JAX now has fewer bits than drew its parameters."""
    ends = np.array([learnt.range.low, learnt.range.high], float)
    with np.errstate(over="ignore"):
        return not np.array_equal(ends.astype(jnp.result_type(float)), ends)


def _extents(learnt: LearnedLikelihood[Any]) -> list[tuple[str, float, float]]:
    """The name, the size and the spread of all that the likelihood reads."""
    known = learnt.range
    extents = list(zip(learnt.params.labels("params"), (known.low + known.high) / 2, known.spread))
    if isinstance(learnt, OfDataSets):
        outputs = np.asarray(learnt.reference[1], float)
        labels = learnt.outputs.labels("observed")
        spreads = (outputs - outputs[0]).std(axis=0)  # exactly 0 for a constant
        return extents + list(zip(labels, outputs.mean(axis=0), spreads))
    assert isinstance(learnt, OfTrials)
    labels = learnt.layout.outputs.labels("observed")
    for column, place in zip(learnt.density.columns, learnt.density.order):
        values = np.asarray(column.coding.ends if column.coding.has_others else column.coding.atoms)
        if values.size:
            extents.append((labels[place], values.mean(), np.ptp(values) / 4))
    return extents
