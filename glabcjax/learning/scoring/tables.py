"""Log likelihoods of many data sets at many parameter sets, by one program for each estimator."""

import jax
import numpy as np
from jax import Array

from glabcjax.internals.programs import program
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.scoring.nearby import RIVALS
from glabcjax.model.decoding import Parameters
from glabcjax.runtime.devices import on_own_cores

SETS_AT_ONCE = 16
SIDE = 256  # of a block of a table


def crossed(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Every row of `values` at every parameter set, shaped (member, value, parameter set)."""
    count = len(parameters.vector)
    if estimator.num_terms > 1:  # a whole block of it would not fit in memory
        groups = np.resize(np.arange(count), (-(-count // RIVALS), RIVALS))
        tables = [
            against(estimator, parameters.rows(np.tile(own, (len(values), 1))), values)
            for own in groups
        ]
        return np.concatenate(tables, axis=2)[..., :count]
    bare = jax.device_put(estimator.without_summariser())
    banks = [parameters.rows(index) for index in _blocks(count)]

    def column(bank: Parameters) -> np.ndarray:
        blocks = [_crossed(bare, bank, values[index]) for index in _blocks(len(values))]
        return np.concatenate(jax.device_get(blocks), axis=1)

    return np.concatenate(on_own_cores(column, banks), axis=2)[:, : len(values), :count]


def paired(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Each row of `values` at its own parameter set, averaged over the members."""
    if estimator.num_terms > 1:
        own = np.repeat(np.arange(len(values))[:, None], RIVALS, axis=1)
        return against(estimator, parameters.rows(own), values)[..., 0].mean(axis=0)
    tables = [crossed(estimator, parameters.rows(at), values[at]) for at in _blocks(len(values))]
    return np.concatenate([np.diagonal(table.mean(axis=0)) for table in tables])[: len(values)]


def against(estimator: Estimator, rivals: Parameters, values: np.ndarray) -> np.ndarray:
    """Each row of `values` at its own row of rivals, shaped (member, value, rival)."""
    bare = jax.device_put(estimator.without_summariser())
    count = len(values)
    blocks = np.resize(np.arange(count), (-(-count // SETS_AT_ONCE), SETS_AT_ONCE))
    tables = [_against(bare, rivals.rows(index), values[index]) for index in blocks]
    return np.concatenate(tables)[:count].swapaxes(0, 1)


@program
def _against(estimator: Estimator, rivals: Parameters, values: Array) -> Array:
    return jax.lax.map(lambda own: estimator.log_prob(own[0], own[1][None]), (rivals, values))


def _blocks(count: int) -> np.ndarray:
    return np.resize(np.arange(count), (-(-count // SIDE), SIDE))


@program
def _crossed(estimator: Estimator, parameters: Parameters, values: Array) -> Array:
    return jax.vmap(lambda one: estimator.log_prob(one.rows(None), values), out_axes=2)(parameters)
