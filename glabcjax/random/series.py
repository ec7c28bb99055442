"""Polynomials, and two functions whose general versions in XLA are slower on a CPU."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array


def horner(coefficients: Sequence[Array | float], x: Array) -> Array:
    """The polynomial with these coefficients, from the constant up."""
    return jnp.asarray(functools.reduce(lambda total, c: total * x + c, reversed(coefficients)))


def log1m(p: Array) -> Array:
    """log(1 - p) to seven digits, for p from 0 to 1/2."""
    s = p / (2 - p)
    return s * horner([-2 / k for k in range(1, 15, 2)], s * s)


def expm1(x: Array) -> Array:
    """exp(x) - 1 to seven digits."""
    near_zero = jnp.clip(x, -0.5, 0.5)
    series = near_zero * horner([1 / math.factorial(k) for k in range(1, 9)], near_zero)
    return jnp.where(x == near_zero, series, jnp.exp(x) - 1)
