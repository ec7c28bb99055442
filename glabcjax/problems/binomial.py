"""Binomial draws by inversion, for counts with a known bound.

Under `vmap`, `jax.random.binomial` repeats its rejection loops, generator calls included, until
the last lane is done. Searching outwards from the mode takes one uniform and is far quicker.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

UNROLL = 4


def binomial(uniform: Array, count: Array, chance: Array, largest: int) -> Array:
    """Successes in `count` trials, at most `largest`, from one uniform for each entry."""
    p = jnp.minimum(chance, 1 - chance)
    mode = jnp.floor((count + 1) * p)
    odds = p / (1 - p)
    peak = _mass(mode, count, p, largest)

    def unfinished(carry: Any) -> Array:
        _, (left, above, below, _) = carry
        return jnp.any((left >= 0) & (above + below > 1e-18))

    def widen(carry: Any) -> Any:
        reach, (left, above, below, found) = carry
        for _ in range(UNROLL):
            reach += 1
            above *= odds * (count - mode - reach + 1) / (mode + reach)
            below *= (mode - reach + 1) / jnp.maximum(odds * (count - mode + reach), 1e-30)
            side = jnp.where(left < above, reach, -reach)
            found = jnp.where((left >= 0) & (left < above + below), side, found)
            left -= above + below
        return reach, (left, above, below, found)

    start = (jnp.zeros_like(mode), (uniform - peak, peak, peak, jnp.zeros_like(mode)))
    successes = mode + jax.lax.while_loop(unfinished, widen, start)[1][3]
    return jnp.where(chance > 0.5, count - successes, successes)


def _mass(mode: Array, count: Array, p: Array, largest: int) -> Array:
    """The probability of the mode, arranged so that no large terms cancel in float32."""
    k = np.arange(largest + 1)
    table = jnp.asarray(gammaln(k + 1) - xlogy(k, k) + k, p.dtype)
    whole, hits, misses = (table[n.astype(int)] for n in (count, mode, count - mode))
    gap = count * p - mode
    log_mass = whole - hits - misses + mode * jnp.log1p(gap / jnp.maximum(mode, 1))
    return jnp.exp(log_mass + (count - mode) * jnp.log1p(-gap / jnp.maximum(count - mode, 1)))
