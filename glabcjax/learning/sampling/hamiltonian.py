"""Hamiltonian proposals, for a target whose density has a gradient (Neal 2011)."""

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import matmul
from glabcjax.kernels.metropolis import Move
from glabcjax.kernels.target import LogDensity


def trajectories(
    target: LogDensity, key: Array, vectors: Array, factor: Array, sizes: Array, steps: Array
) -> Move:
    """A move for each row of `vectors`: `steps` leapfrog steps, of that row's size.

    `factor` is a root of the target's covariance. Leapfrog keeps volume and can be reversed under
    any force, so a gradient that is not finite, or ignores a jump, only lowers the acceptance.
    """

    def log_density(vectors: Array) -> Array:
        points = target.weigh(vectors)
        return jnp.sum(points.log_prior + target.log_kernel(points.distance))

    def leap(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, momentum = state
        force = matmul(jax.grad(log_density)(position), factor)
        force = jnp.where(jnp.isfinite(force), force, 0)
        is_end = (step == 0) | (step == steps)
        momentum += sizes[:, None] * jnp.where(is_end, force / 2, force)
        drift = sizes[:, None] * matmul(momentum, factor.T)
        return position + jnp.where(step < steps, drift, 0), momentum

    momentum_key, accept_key = jax.random.split(key)
    start = jax.random.normal(momentum_key, vectors.shape, vectors.dtype)
    position, end = jax.lax.fori_loop(0, steps + 1, leap, (vectors, start))
    log_ratio = 0.5 * jnp.sum(start**2 - end**2, axis=1)
    uniform = jax.random.uniform(accept_key, log_ratio.shape, vectors.dtype)
    return Move(position, log_ratio, uniform, jnp.zeros((len(vectors), 2), jnp.uint32))
