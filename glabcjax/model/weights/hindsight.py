"""What a weight's particles say besides the weight: of what is hidden, and of each value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.weights.base import Path, Predicted, log_mean_exp, unless_failed
from glabcjax.simulators import data


def path_among(key: Array, count: int, path: Callable[[Array], Path]) -> Path:
    """One of `count` whole simulations, chosen by its weight."""
    if count == 1:
        return path(key)
    choice_key, key = jax.random.split(key)
    paths = jax.vmap(path)(jax.random.split(key, count))
    log_mean, weights = log_mean_exp(paths.log_weight)
    chosen = jax.random.categorical(choice_key, jnp.log(weights))
    return taken(paths, chosen)._replace(log_weight=log_mean)


def predicted_among(
    key: Array, count: int, by_value: Callable[[Array, Any], Any], values: Any, replicates: Any
) -> Predicted:
    """By `count` whole simulations, each of which is known by its key."""
    keys = jax.random.split(key, count)
    found = predicted(lambda own: jax.vmap(by_value, (0, None))(keys, own), values, replicates)
    return found._replace(survivors=jax.tree.map(lambda own: own * np.nan, found.survivors))


def predicted(
    by_value: Callable[[Any], Any], values: Any, replicates: Any, authors: Any = None
) -> Predicted:
    """By particles of equal weights.

    Args:
        by_value: data to their log densities, with the particles along a first axis.
        replicates: draws of the data, along a first axis.
        authors: the particle that drew each, if one did. It has no say in that one's density.
    """

    def with_data_first(own: Array, drawn: Array) -> Array:
        return jnp.concatenate([own[None], jnp.where(jnp.isnan(own), np.nan, drawn)])

    by_set = jax.vmap(by_value)(data.each(with_data_first, values, replicates))
    logs = unless_failed(jax.vmap(jax.vmap(data.flatten))(by_set))  # (set, particle, value)
    count = logs.shape[1]
    has_say = np.ones(logs.shape[:2], bool)
    if authors is not None and count > 1:
        has_say[1:] = np.arange(count) != authors[:, None]
    alone = logs[:, 0]
    in_turn = logs[0, 0]
    survivors: Any = np.nan
    if count > 1:
        alone = logsumexp(jnp.where(has_say[..., None], logs, -jnp.inf), axis=1)
        alone -= np.log(has_say.sum(axis=1, keepdims=True))
        running = logsumexp(logs[0].cumsum(axis=1), axis=0) - np.log(count)
        in_turn = unless_failed(jnp.diff(running, prepend=0))
        log_mean, weights = log_mean_exp(logs[0].sum(axis=1))
        survivors = jnp.where(log_mean > -jnp.inf, weights.sum() ** 2 / (weights**2).sum(), 0)
    flat = in_turn, alone[0], alone[1:], jnp.full(len(in_turn), survivors)
    like = taken(by_set, (0, 0))
    return Predicted(*(data.unflatten(own, like) for own in flat))


def taken(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
