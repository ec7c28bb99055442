"""The draws: their arguments, their types, and what they give where an argument is invalid."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from glabcjax.random.counts import binomial_quantile, poisson_quantile
from glabcjax.random.gamma_quantile import relative_gamma_quantile
from glabcjax.random.uniform import Uniform, from_bits

# An integer's NaN. The most negative integer would not do, as subtracting it twice changes nothing.
INVALID = -2_000_000_000


@functools.partial(jax.jit, static_argnames="dtype")
def poisson(key: Array, rate: ArrayLike, *, dtype: DTypeLike = int) -> Array:
    """Poisson counts with mean `rate`."""
    rate = _real(rate)
    (u,) = _uniforms(key, 1, rate)
    return _poisson(u, rate, dtype)


@jax.jit
def binomial(key: Array, n: ArrayLike, p: ArrayLike) -> Array:
    """The successes in `n` trials of probability `p`, in the type of `n`."""
    n, p = _count(n), lax.stop_gradient(_real(p))
    (u,) = _uniforms(key, 1, n, p)
    return _checked(binomial_quantile(u, n, p, 1 - p), _is_count(n) & (p >= 0) & (p <= 1))


@jax.jit
def gamma(key: Array, shape: ArrayLike) -> Array:
    """Gamma draws of scale 1, and so of mean `shape`."""
    dtype = jnp.result_type(shape, float)
    shape = _real(shape)
    (u,) = _uniforms(key, 1, shape)
    return _checked(shape * relative_gamma_quantile(u, shape), shape > 0).astype(dtype)


@functools.partial(jax.jit, static_argnames="dtype")
def negative_binomial(
    key: Array, mean: ArrayLike, size: ArrayLike, *, dtype: DTypeLike = int
) -> Array:
    """Counts with this `mean`, and a variance of mean + mean² / size."""
    mean, size = _real(mean), _real(size)
    first, second = _uniforms(key, 2, mean, size)
    rate = _checked(mean * relative_gamma_quantile(first, size), (mean >= 0) & (size > 0))
    return _poisson(second, rate, dtype)


@jax.jit
def exits(key: Array, n: ArrayLike, rates: ArrayLike | Sequence[ArrayLike], dt: ArrayLike) -> Array:
    """How many of `n` leave by each way out in a time `dt`, along the last axis."""
    n, dt = _count(n), lax.stop_gradient(_real(dt))
    if not isinstance(rates, Sequence):
        rates = jnp.unstack(jnp.atleast_1d(rates), axis=-1)
    ways = [lax.stop_gradient(_real(rate)) for rate in rates]
    is_valid = functools.reduce(jnp.logical_and, [x >= 0 for x in (dt, *ways)], _is_count(n))
    total = sum(ways)
    stay = jnp.exp(-total * dt)
    per_rate = jnp.where(total > 0, -jnp.expm1(-total * dt) / total, 0)
    counts = []
    for way, u in enumerate(_uniforms(key, len(ways), n, dt, *ways)):
        this, later = per_rate * ways[way], stay + per_rate * sum(ways[way + 1 :])
        either = jnp.maximum(this + later, jnp.finfo(dt.dtype).tiny)
        counts.append(binomial_quantile(u, n, this / either, later / either))
        n = n - counts[-1]
    return jnp.stack([_checked(count, is_valid) for count in counts], axis=-1)


def _poisson(u: Uniform, rate: Array, dtype: DTypeLike) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    rate = lax.stop_gradient(rate)
    largest = jnp.iinfo(dtype).max if jnp.issubdtype(dtype, jnp.integer) else jnp.finfo(dtype).max
    return _checked(poisson_quantile(u, rate, dtype), (rate >= 0) & (rate < 0.999 * float(largest)))


def _uniforms(key: Array, count: int, *arguments: Array) -> list[Uniform]:
    """`count` uniforms for each element of the broadcast arguments, from one call for bits."""
    shape = jnp.broadcast_shapes(*(argument.shape for argument in arguments))
    return [from_bits(bits) for bits in jax.random.bits(key, (count, *shape))]


def _real(x: ArrayLike) -> Array:
    return jnp.asarray(x, float)


def _count(n: ArrayLike) -> Array:
    return lax.stop_gradient(jnp.asarray(n))


def _is_count(n: Array) -> Array:
    return (n >= 0) & (n - jnp.floor(n) == 0)


def _checked(draw: Array, is_valid: Array) -> Array:
    return jnp.where(
        is_valid, draw, INVALID if jnp.issubdtype(draw.dtype, jnp.integer) else jnp.nan
    )
