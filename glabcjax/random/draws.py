"""The draws: their arguments, their types, and what they give where an argument is invalid."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from glabcjax.basics.checks import as_key
from glabcjax.random.counts import binomial_quantile, poisson_quantile
from glabcjax.random.gamma_quantile import gamma_quantile
from glabcjax.random.series import expm1
from glabcjax.random.uniform import Uniform, from_bits

# An integer's NaN. The most negative integer would not do, as subtracting it twice changes nothing.
INVALID = -2_000_000_000
HUGE = 1e30  # stands in for infinity, where that has a limit
COUNT_TYPES = ("int32", "int64", "float32", "float64")


@functools.partial(jax.jit, static_argnames="dtype")
def poisson(key: Array | int, rate: ArrayLike, *, dtype: DTypeLike = int) -> Array:
    """Poisson counts with mean `rate`.

    A rate too large for `dtype` is invalid, so pass `dtype=float` for those over two billion.
    """
    rate = _constant(rate)
    (u,) = _uniforms(key, 1, rate)
    return _poisson(u, rate, dtype)


@jax.jit
def binomial(key: Array | int, n: ArrayLike, p: ArrayLike) -> Array:
    """The successes in `n` trials of probability `p`, in the type of `n`.

    `n` may be a float, if it is whole.
    """
    n, p = _count(n), _constant(p)
    (u,) = _uniforms(key, 1, n, p)
    return _checked(binomial_quantile(u, n, p, 1 - p), _is_count(n) & (p >= 0) & (p <= 1))


@jax.jit
def gamma(key: Array | int, shape: ArrayLike) -> Array:
    """Gamma draws of scale 1, and so of mean `shape`, in which they are differentiable."""
    dtype = jnp.result_type(jnp.asarray(shape), float)
    shape = jnp.asarray(shape, float)
    (u,) = _uniforms(key, 1, shape)
    return _checked(gamma_quantile(u, shape), shape >= 0).astype(dtype)


@functools.partial(jax.jit, static_argnames="dtype")
def negative_binomial(
    key: Array | int, mean: ArrayLike, size: ArrayLike, *, dtype: DTypeLike = int
) -> Array:
    """Counts with this `mean`, and a variance of mean + mean² / size.

    They are `poisson`'s at a gamma rate. An infinite `size` gives Poisson counts.
    """
    mean, size = _constant(mean), jnp.minimum(_constant(size), HUGE)
    first, second = _uniforms(key, 2, mean, size)
    rate = mean * (gamma_quantile(first, size) / size)
    return _poisson(second, _checked(rate, (mean >= 0) & (size > 0)), dtype)


@jax.jit
def exits(
    key: Array | int, n: ArrayLike, rates: ArrayLike | Sequence[ArrayLike], dt: ArrayLike
) -> Array:
    """How many of `n` leave a compartment by each way out in a time `dt`, in the type of `n`.

    `rates` is a list with an entry for each way, or an array with the ways along its last axis, as
    they are in the result. Each individual leaves with probability 1 - exp(-dt Σ rates), and then
    takes a way in proportion to its rate. This is the Euler-multinomial distribution.
    """
    if not isinstance(rates, Sequence):
        rates = jnp.unstack(jnp.atleast_1d(rates), axis=-1)
    n = _count(n)
    dt, *ways = (jnp.minimum(_constant(x), HUGE) for x in (dt, *rates))
    is_valid = functools.reduce(jnp.logical_and, [x >= 0 for x in (dt, *ways)], _is_count(n))
    counts = []
    for u, (p, q) in zip(_uniforms(key, len(ways), n, dt, *ways), _chances_in_turn(ways, dt)):
        counts.append(_checked(binomial_quantile(u, n, p, q), is_valid))
        n = n - counts[-1]
    return jnp.stack(counts, axis=-1)


def _chances_in_turn(rates: list[Array], dt: Array) -> list[tuple[Array, Array]]:
    """For each way, the chances of taking it and of not, for one who took none of those before."""
    total = functools.reduce(jnp.add, rates)
    stay = jnp.exp(-total * dt)
    per_rate = jnp.where(total > 0, -expm1(-total * dt) / total, 0)
    chances = []
    for way, rate in enumerate(rates):
        this, later = per_rate * rate, stay + per_rate * sum(rates[way + 1 :])
        either = jnp.maximum(this + later, jnp.finfo(dt.dtype).tiny)
        chances.append((this / either, later / either))
    return chances


def _poisson(u: Uniform, rate: Array, dtype: DTypeLike) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype.name not in COUNT_TYPES:
        raise ValueError(f"dtype is {dtype}; counts can be {', '.join(COUNT_TYPES)}")
    largest = jnp.iinfo(dtype).max if dtype.kind == "i" else jnp.finfo(dtype).max
    return _checked(poisson_quantile(u, rate, dtype), (rate >= 0) & (rate < 0.999 * float(largest)))


def _uniforms(key: Array | int, count: int, *arguments: Array) -> list[Uniform]:
    """`count` uniforms for each element of the broadcast arguments, from one call for bits."""
    shape = jnp.broadcast_shapes(*(argument.shape for argument in arguments))
    return [from_bits(bits) for bits in jax.random.bits(as_key(key), (count, *shape))]


def _constant(x: ArrayLike) -> Array:
    """A float with no gradient, as a count has none."""
    return lax.stop_gradient(jnp.asarray(x, float))


def _count(n: ArrayLike) -> Array:
    n = lax.stop_gradient(jnp.asarray(n))
    if n.dtype.name in COUNT_TYPES:
        return n
    return n.astype(float if jnp.issubdtype(n.dtype, jnp.floating) else int)


def _is_count(n: Array) -> Array:
    return (n >= 0) & (n - jnp.floor(n) == 0)


def _checked(draw: Array, is_valid: Array) -> Array:
    draw = jnp.where(is_valid, draw, INVALID if draw.dtype.kind == "i" else jnp.nan)
    # XLA repeats cheap steps for each use of their result, but never a division. This one is by 1,
    # which only the later stages of compilation notice. It halves an epidemic's time.
    one = (is_valid.astype(int) | 1).astype(draw.dtype)
    return lax.div(draw, jnp.broadcast_to(one, draw.shape))
