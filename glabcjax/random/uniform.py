"""A uniform draw that is as fine near 1 as near 0, and its normal quantile.

One float32 cannot tell apart the 200,000 likely values of a count near a billion, and so each
number here is a sum of a coarse part and a fine one.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

SMALLEST, LARGEST = 2.0**-33, 0.5 - 2.0**-25  # of the tails; the last float32 under 1/2
# A knot is a float32 between those whose last bits are zero, which leaves 64 in each octave.
DROPPED_BITS = 17
FIRST_KNOT = int(np.float32(SMALLEST).view(np.int32)) >> DROPPED_BITS
LAST_KNOT = int(np.float32(LARGEST).view(np.int32)) >> DROPPED_BITS


class Uniform(NamedTuple):
    """A number between 0 and 1, by its distance from the nearer end, which is `tail`.

    More exactly, that distance is `fine` more than the knot numbered `knot`.
    """

    is_upper: Array
    tail: Array
    knot: Array
    fine: Array

    def reflected(self, where: Array) -> "Uniform":
        """One minus this, where asked."""
        return self._replace(is_upper=self.is_upper ^ where)


def from_bits(bits: Array) -> Uniform:
    """The middle of the cell that unsigned `bits` name, among equal cells from 0 to 1."""
    width = 8 * bits.dtype.itemsize
    is_upper = bits >> (width - 1) == 1
    cell = jnp.where(is_upper, ~bits, bits).astype(f"int{width}")
    cell = jnp.clip(cell, int(SMALLEST * 2**width), int(LARGEST * 2**width))
    tail = (cell.astype(float) + 0.5) * 2.0**-width
    knot = lax.bitcast_convert_type(tail.astype(np.float32), np.int32) >> DROPPED_BITS
    coarse = lax.bitcast_convert_type(knot << DROPPED_BITS, np.float32).astype(float) * 2.0**width
    whole = coarse.astype(cell.dtype)
    fine = (cell - whole).astype(float) + (0.5 - (coarse - whole))
    return Uniform(is_upper, tail, knot - FIRST_KNOT, fine * 2.0**-width)


def normal_quantile(u: Uniform) -> tuple[Array, Array]:
    """Φ⁻¹(u) as a sum: its value at the knot, and Taylor's series from there."""
    z, slope = (_look_up(table, u.knot) for table in _normal_tables())
    t = u.fine * slope
    rest = t * (1 + t * (z / 2 + t * (z * z / 3 + 1 / 6)))
    return jnp.where(u.is_upper, -z, z), jnp.where(u.is_upper, -rest, rest)


@functools.cache
def _normal_tables() -> tuple[np.ndarray, np.ndarray]:
    """Φ⁻¹ and its slope at each knot."""
    knots = np.arange(FIRST_KNOT, LAST_KNOT + 1, dtype=np.int32) << DROPPED_BITS
    z = special.ndtri(knots.view(np.float32).astype(float))
    return z, np.sqrt(2 * np.pi) * np.exp(z * z / 2)


def _look_up(table: np.ndarray, index: Array) -> Array:
    entry = jnp.asarray(table, float).at[index]
    return entry.get(mode="promise_in_bounds", wrap_negative_indices=False)
