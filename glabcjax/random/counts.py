"""The quantile functions of the Poisson and binomial distributions.

Small counts are found by summing probabilities. Larger ones come from a Cornish-Fisher expansion
about the normal quantile, which at p = 0 is the Poisson's of Giles (2016).
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from glabcjax.random.series import expm1, log1m
from glabcjax.random.uniform import Uniform, normal_quantile

NUM_SUMMED = 14
# More than the rounding error of the sum, which could else leave the highest draws unplaced.
SLACK = 2e-6


def poisson_quantile(u: Uniform, rate: Array, dtype: DTypeLike) -> Array:
    summed = _summed(u, -rate, rate, 0.0)
    whole = jnp.floor(rate)
    offset = _expanded(u, rate - whole, rate, 0.0)
    return _either(summed, whole.astype(dtype) + offset.astype(dtype))


def binomial_quantile(u: Uniform, n: Array, p: Array, q: Array) -> Array:
    """Of `n`'s type. `q` is 1 - p, which the caller may know to more digits."""
    is_reflected = p > q
    u = u.reflected(is_reflected)
    p = jnp.minimum(p, q)
    size = n.astype(p.dtype)
    odds = p / (1 - p)
    summed = _summed(u, size * log1m(p), (size + 1) * odds, odds)
    whole, rest = _product(n, p)
    offset = jnp.floor(rest) + _expanded(u, rest - jnp.floor(rest), size * p * (1 - p), p)
    count = jnp.minimum(_either(summed, whole.astype(n.dtype) + offset.astype(n.dtype)), n)
    return jnp.where(is_reflected, n - count, count)


def _product(n: Array, p: Array) -> tuple[Array, Array]:
    """n p as a whole number and a small rest, since one float would round it by many counts."""
    under_n = 0.9999 * n.astype(p.dtype)  # the largest integers round up, out of their type
    n_high, p_high = jnp.floor(_first_half(under_n)), _first_half(p)
    n_low = (n - n_high.astype(n.dtype)).astype(p.dtype)
    exact = n_high * p_high
    whole = jnp.floor(exact)
    return whole, (exact - whole) + n_high * (p - p_high) + n_low * p


def _first_half(x: Array) -> Array:
    """`x` cut to so few binary digits that the product of two such numbers is exact."""
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & (-1 << (jnp.finfo(x.dtype).nmant // 2 + 1)), x.dtype)


def _summed(u: Uniform, log_first: Array, a: Array, b: Array | float) -> Array:
    """The quantile, or `NUM_SUMMED` if that is less, where P(k) = (a / k - b) P(k - 1)."""
    term = jnp.exp(log_first)
    above = -expm1(log_first) * (1 - SLACK * (1 - 2 * u.tail))
    left = jnp.where(u.is_upper, above - u.tail, u.tail - term)
    count = jnp.where(left > 0, 1.0, 0.0)
    for k in range(1, NUM_SUMMED):
        term = term * (a * (1 / k) - b)
        left = left - term
        count = jnp.where(left > 0, k + 1.0, count)
    return count


def _expanded(u: Uniform, mean: Array, variance: Array, p: Array | float) -> Array:
    """The quantile of a count that is not small. `mean` may lack any whole number."""
    coarse, fine = normal_quantile(u)
    z = coarse + fine
    zz = z * z
    pq, skew = p * (1 - p), 1 - 2 * p
    sd = jnp.sqrt(variance)
    first = (2 + 2 * p + skew * zz) / 6
    second = z * (14 * pq - 2 - (1 + 2 * pq) * zz) / 72
    third = skew * (2 + pq) * (zz * (3 * zz + 7) - 16) / 1620
    corrections = first + (second + third / sd) / sd
    bulk = sd * coarse
    whole = jnp.floor(bulk)  # added last, so that it does not round the rest
    return whole + jnp.floor((bulk - whole) + mean + corrections + sd * fine)


def _either(summed: Array, expanded: Array) -> Array:
    larger = jnp.maximum(expanded, NUM_SUMMED)
    return jnp.where(summed < NUM_SUMMED, summed.astype(larger.dtype), larger)
