"""The quantile function of the gamma distribution, from two polynomials that interpolate SciPy's.

Each is in variables in which the quantile is smooth, up to a shape of 0 or of infinity.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from glabcjax.random.series import expm1, horner, log1m
from glabcjax.random.uniform import Uniform, normal_quantile

LARGE_SHAPE = 4.0
LARGEST_Z, LARGEST_Y = 6.4, 25.0  # just past those of the most extreme uniform
BEND = 4.0  # y / (y + BEND) spreads the common values of y over most of the polynomial's range


def gamma_quantile(u: Uniform, shape: Array) -> Array:
    is_small = shape < LARGE_SHAPE
    small = _of_small_shape(u, jnp.where(is_small, shape, LARGE_SHAPE))
    large = _of_large_shape(u, jnp.where(is_small, LARGE_SHAPE, shape))
    return jnp.where(is_small, small, large)


def _of_small_shape(u: Uniform, shape: Array) -> Array:
    """The quantile is a modest multiple of y = -log(1 - u^(1 / shape))."""
    log_power = jnp.where(u.is_upper, log1m(u.tail), jnp.log(u.tail)) / shape
    power = jnp.exp(log_power)
    y = -jnp.where(power < 0.5, log1m(power), jnp.log(-expm1(log_power)))
    r = y / (y + BEND) * (1 + BEND / LARGEST_Y)
    return y * _evaluate(_small_table(), 2 * r - 1, 2 * shape / LARGE_SHAPE - 1)


def _of_large_shape(u: Uniform, shape: Array) -> Array:
    """The quantile's log is nearly normal, with a standard deviation of s = 1 / √shape."""
    z = jnp.add(*normal_quantile(u))
    s = lax.rsqrt(shape)
    correction = _evaluate(_large_table(), z / LARGEST_Z, 2 * s * LARGE_SHAPE**0.5 - 1)
    return shape + shape * expm1(s * (z + s * correction))


@functools.cache
def _small_table() -> np.ndarray:
    def multiple(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        r = (first + 1) / 2 / (1 + BEND / LARGEST_Y)
        y = BEND * r / (1 - r)
        shape = (second + 1) / 2 * LARGE_SHAPE
        return special.gammainccinv(shape, -np.expm1(shape * np.log1p(-np.exp(-y)))) / y

    return _interpolate(multiple, 9, 6)


@functools.cache
def _large_table() -> np.ndarray:
    def correction(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        z = first * LARGEST_Z
        s = (second + 1) / 2 / LARGE_SHAPE**0.5
        return (np.log(special.gammaincinv(s**-2, special.ndtr(z)) * s**2) / s - z) / s

    return _interpolate(correction, 11, 5)


def _interpolate(f: Callable[..., np.ndarray], *counts: int) -> np.ndarray:
    """The coefficients of the polynomial that equals f(x, y) on a grid of Chebyshev's points."""
    x, y = (chebyshev.chebpts1(count) for count in counts)
    in_x = polynomial.polyfit(x, f(x[:, None], y), len(x) - 1)
    return polynomial.polyfit(y, in_x.T, len(y) - 1).T


def _evaluate(table: np.ndarray, x: Array, y: Array) -> Array:
    return horner([horner(row, y) for row in table.tolist()], x)
