"""Log likelihoods of many data sets at many parameter sets, by one program for each estimator."""

import jax
import numpy as np
from jax import Array

from glabcjax.internals.programs import program
from glabcjax.learning.estimators.base import Estimator
from glabcjax.model.decoding import Parameters

SIDE = 256  # of a block of a table


def crossed(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Every row of `values` at every parameter set, shaped (member, value, parameter set)."""
    bare = jax.device_put(estimator.without_summariser())
    count = len(parameters.vector)
    groups = [parameters.rows(index) for index in _blocks(count)]
    blocks = [
        [_crossed(bare, group, values[index]) for group in groups] for index in _blocks(len(values))
    ]
    return np.block([jax.device_get(row) for row in blocks])[:, : len(values), :count]


def paired(estimator: Estimator, parameters: Parameters, values: np.ndarray) -> np.ndarray:
    """Each row of `values` at its own parameter set, averaged over the members."""
    tables = [crossed(estimator, parameters.rows(at), values[at]) for at in _blocks(len(values))]
    return np.concatenate([np.diagonal(table.mean(axis=0)) for table in tables])[: len(values)]


def _blocks(count: int) -> np.ndarray:
    return np.resize(np.arange(count), (-(-count // SIDE), SIDE))


@program
def _crossed(estimator: Estimator, parameters: Parameters, values: Array) -> Array:
    return jax.vmap(lambda one: estimator.log_prob(one.rows(None), values), out_axes=2)(parameters)
