"""Log likelihoods of many data sets at many parameter sets, by one program for each estimator."""

import functools

import jax
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks, padded_blocks
from glabcjax.internals.programs import program
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.scoring.negatives import NEGATIVES
from glabcjax.model.decoding import Parameters
from glabcjax.runtime.devices import on_own_cores

SETS_AT_ONCE = 16
SIDE = 256  # of a block of a table


def crossed(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Every row of `values` at every parameter set, shaped (member, value, parameter set)."""
    count = len(parameters.vector)
    if estimator.num_terms > 1:  # a whole block of it would not fit in memory
        tables = [
            against(estimator, parameters.rows(np.tile(own, (len(values), 1))), values)
            for own in padded_blocks(count, NEGATIVES)
        ]
        return np.concatenate(tables, axis=2)[..., :count]
    bare = jax.device_put(estimator.without_statistics())
    banks = [parameters.rows(index) for index in padded_blocks(count, SIDE)]
    blocks = padded_blocks(len(values), SIDE)

    def column(bank: Parameters) -> np.ndarray:
        tables = [_crossed(bare, bank, values[block]) for block in blocks]
        return np.concatenate(jax.device_get(tables), axis=1)

    return np.concatenate(on_own_cores(column, banks), axis=2)[:, : len(values), :count]


def paired(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Each row of `values` at its own parameter set, averaged over the members."""
    if estimator.num_terms > 1:
        own = np.repeat(np.arange(len(values))[:, None], NEGATIVES, axis=1)
        return against(estimator, parameters.rows(own), values)[..., 0].mean(axis=0)

    def diagonal(parameters: Parameters, values: np.ndarray) -> np.ndarray:
        return np.diagonal(crossed(estimator, parameters, values).mean(axis=0))

    return map_blocks(diagonal, parameters, values, size=SIDE)


def against(estimator: Estimator, negatives: Parameters, values: np.ndarray) -> np.ndarray:
    """Each row of `values` at its own row of negatives, shaped (member, value, negative)."""
    bare = jax.device_put(estimator.without_statistics())
    table = map_blocks(functools.partial(_against, bare), negatives, values, size=SETS_AT_ONCE)
    return table.swapaxes(0, 1)


@program
def _against(estimator: Estimator, negatives: Parameters, values: Array) -> Array:
    return jax.lax.map(lambda own: estimator.log_prob(own[0], own[1][None]), (negatives, values))


@program
def _crossed(estimator: Estimator, parameters: Parameters, values: Array) -> Array:
    return jax.vmap(lambda one: estimator.log_prob(one.rows(None), values), out_axes=2)(parameters)
