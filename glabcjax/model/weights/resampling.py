"""Systematic resampling with no search: a running sum gives each particle's number of children."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import matmul

BLOCK = 16


def ancestors(weights: Array, uniform: Array) -> Array:
    """The parent of each new particle. The mean number of children is in step with the weight."""
    count = len(weights)
    running = running_sum(weights)
    ends = (running * (count / running[-1]) + uniform).astype(np.int32)
    ended = (
        jnp.zeros(count, weights.dtype).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    )
    return jnp.minimum(running_sum(ended).astype(np.int32), count - 1)


def running_sum(values: Array) -> Array:
    """`cumsum`, as products with a triangle of ones, which a CPU does in under half the time."""
    count = len(values)
    if count <= 2 * BLOCK:
        return matmul(values, np.tri(count, dtype=values.dtype).T)
    blocks = jnp.pad(values, (0, -count % BLOCK)).reshape(-1, BLOCK)
    within = matmul(blocks, np.tri(BLOCK, dtype=values.dtype).T)
    totals = running_sum(within[:, -1])
    before = jnp.pad(totals[:-1], (1, 0))
    return (within + before[:, None]).ravel()[:count]
