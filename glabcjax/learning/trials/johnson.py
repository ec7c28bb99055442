"""Mixtures of Johnson's (1949) unbounded distributions, which can have steep edges.

Under one, z = (asinh(u) - skew) / tail is normal, where u is linear in the value. A small tail
gives a normal. A large skew gives a shifted log-normal, whose edge can move with the parameters.
Its density is nowhere zero, so a value beyond the edge still has a gradient that leads back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtr

from glabcjax.learning.networks.ensemble import log_sum

COMPONENTS = 8
NUM_HEADS = 5 * COMPONENTS
LOG_SPREADS = 9.0  # either way from the unit
MOST_SKEW = 8.0
TAILS = (0.05, 2.0)
NARROW_CELL = 0.02  # in z, under which a cell's chance is its width times the density
DEEP = -9.0  # in z, beyond which a normal's tail is its density over z, to 1%
FARTHEST = 1e15  # of u, whose square must stay finite
HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi).item()


def first_heads(rng: np.random.Generator, residuals: np.ndarray) -> np.ndarray:
    """Components at the residuals' quantiles, skewed in turn to either side."""
    levels = (np.arange(COMPONENTS) + rng.uniform(0.3, 0.7, COMPONENTS)) / COMPONENTS
    skews = np.resize([1.0, -1.0], COMPONENTS)
    zeros = np.zeros(COMPONENTS)
    return np.concatenate([zeros, np.quantile(residuals, levels), zeros - 0.8, skews, zeros - 1])


class Johnson(NamedTuple):
    """Each array has the components along its first axis, and broadcasts against the values."""

    log_weights: Array
    median: Array
    log_spread: Array  # of the value for a unit of z, at the median
    skew: Array
    tail: Array

    @classmethod
    def of(cls, heads: Array) -> "Johnson":
        logits, median, log_spread, skew, tail = jnp.split(heads, 5)
        return cls(
            log_weights=logits - log_sum(logits, 0),
            median=median,
            log_spread=jnp.clip(log_spread, -LOG_SPREADS, LOG_SPREADS),
            skew=MOST_SKEW * jnp.tanh(2 * skew / MOST_SKEW),
            tail=TAILS[0] + (TAILS[1] - TAILS[0]) * jax.nn.sigmoid(tail),
        )

    def log_density(self, values: Array) -> Array:
        normal, log_slope = self._normal(values)
        return log_sum(self.log_weights + log_slope - normal**2 / 2, 0) - HALF_LOG_TWO_PI

    def log_cell(self, centre: Array, log_width: Array, end: Array) -> Array:
        """The chance of a cell. One at an `end`, -1 or 1, takes the whole tail beyond it."""
        normal, log_slope = self._normal(centre)
        half = jnp.exp(log_width) / 2
        low = jnp.where(end < 0, -(FARTHEST**0.5), self._normal(centre - half)[0])
        high = jnp.where(end > 0, FARTHEST**0.5, self._normal(centre + half)[0])
        is_narrow = high - low < NARROW_CELL
        is_upper = low + high > 0  # by symmetry, the lower tail's precision serves there too
        near = jnp.where(is_upper, -low, high)
        far = jnp.maximum(jnp.where(is_upper, -high, low), jnp.minimum(near, 0) - 10)
        log_near = _log_tail(near)
        wide = log_near + jnp.log(-jnp.expm1(jnp.minimum(_log_tail(far) - log_near, -1e-6)))
        narrow = log_width + log_slope - normal**2 / 2 - HALF_LOG_TWO_PI
        return log_sum(self.log_weights + jnp.where(is_narrow, narrow, wide), 0)

    def tails(self, values: Array) -> tuple[Array, Array]:
        """The chances of lying below and above."""
        normal = self._normal(values)[0]
        weights = jnp.exp(self.log_weights)
        return jnp.sum(weights * ndtr(normal), axis=0), jnp.sum(weights * ndtr(-normal), axis=0)

    def sample(self, key: Array) -> Array:
        choosing, drawing = jax.random.split(key)
        chosen = jax.random.categorical(choosing, self.log_weights, axis=0)
        own = Johnson(*(jnp.take_along_axis(part, chosen[None], 0)[0] for part in self))
        normal = jax.random.normal(drawing, chosen.shape, own.tail.dtype)
        change = jnp.sinh(own.skew + own.tail * normal) - jnp.sinh(own.skew)
        return own.median + jnp.exp(own.log_spread) * change / (own.tail * jnp.cosh(own.skew))

    def _normal(self, values: Array) -> tuple[Array, Array]:
        """z, and the log of its slope."""
        log_steepness = jnp.log(jnp.cosh(self.skew)) - self.log_spread
        u = jnp.sinh(self.skew) + self.tail * jnp.exp(log_steepness) * (values - self.median)
        u = jnp.clip(u, -FARTHEST, FARTHEST)
        sign = jnp.where(u < 0, -1, 1)
        root = jnp.sqrt(1 + u**2)
        normal = (sign * jnp.log(root + sign * u) - self.skew) / self.tail
        return normal, log_steepness - jnp.log(root)


def _log_tail(normal: Array) -> Array:
    """`log_ndtr`, at a third of its cost."""
    inside = jnp.maximum(normal, DEEP)
    beyond = jnp.minimum(normal, DEEP)
    return jnp.log(erfc(-inside * 0.5**0.5) / 2 * DEEP / beyond) - (beyond**2 - DEEP**2) / 2
