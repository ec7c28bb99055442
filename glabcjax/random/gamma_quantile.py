"""The quantile function of the gamma distribution, from two polynomials that interpolate SciPy's.

Each is in variables in which the quantile is smooth, up to a shape of 0 or of infinity.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from glabcjax.random.uniform import Uniform, normal_quantile

LARGE_SHAPE = 4.0
LARGEST_Z = 6.4
LARGEST_Y = 25.0
BEND = 4.0


def relative_gamma_quantile(u: Uniform, shape: Array) -> Array:
    """The quantile, divided by the mean."""
    small = _of_small_shape(u, jnp.minimum(shape, LARGE_SHAPE))
    large = _of_large_shape(u, jnp.maximum(shape, LARGE_SHAPE))
    return jnp.where(shape < LARGE_SHAPE, small, large)


def _of_small_shape(u: Uniform, shape: Array) -> Array:
    """The quantile is a modest multiple of y = -log(1 - u^(1 / shape))."""
    log_power = jnp.where(u.is_upper, jnp.log1p(-u.tail), jnp.log(u.tail)) / shape
    y = jnp.where(log_power < -1, -jnp.log1p(-jnp.exp(log_power)), -jnp.log(-jnp.expm1(log_power)))
    r = y / (y + BEND) * (1 + BEND / LARGEST_Y)
    return y * _evaluate(_small_table(), 2 * r - 1, 2 * shape / LARGE_SHAPE - 1) / shape


def _of_large_shape(u: Uniform, shape: Array) -> Array:
    """The quantile's log is nearly normal, with a standard deviation of s = 1 / √shape."""
    z = sum(normal_quantile(u))
    s = shape**-0.5
    return jnp.exp(
        s * (z + s * _evaluate(_large_table(), z / LARGEST_Z, 2 * s * LARGE_SHAPE**0.5 - 1))
    )


@functools.cache
def _small_table() -> np.ndarray:
    def multiple(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        r = (first + 1) / 2 / (1 + BEND / LARGEST_Y)
        y = BEND * r / (1 - r)
        shape = (second + 1) / 2 * LARGE_SHAPE
        return special.gammainccinv(shape, -np.expm1(shape * np.log1p(-np.exp(-y)))) / y

    return _interpolate(multiple, 10, 8)


@functools.cache
def _large_table() -> np.ndarray:
    def correction(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        z = first * LARGEST_Z
        s = (second + 1) / 2 / LARGE_SHAPE**0.5
        return (np.log(special.gammaincinv(s**-2, special.ndtr(z)) * s**2) / s - z) / s

    return _interpolate(correction, 9, 5)


def _interpolate(f: Callable[..., np.ndarray], *counts: int) -> np.ndarray:
    """The coefficients of the polynomial that equals f(x, y) on a grid of Chebyshev's points."""
    x, y = (chebyshev.chebpts1(count) for count in counts)
    in_x = polynomial.polyfit(x, f(x[:, None], y), len(x) - 1)
    return polynomial.polyfit(y, in_x.T, len(y) - 1).T


def _evaluate(table: np.ndarray, x: Array, y: Array) -> Array:
    def horner(coefficients: list, at: Array) -> Array:
        return functools.reduce(lambda total, c: total * at + c, reversed(coefficients))

    return horner([horner(row, y) for row in table.tolist()], x)
