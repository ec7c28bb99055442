"""A uniform draw that is as fine near 1 as near 0, and its normal quantile."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALLEST_TAIL = 2.0**-33


class Uniform(NamedTuple):
    """A number between 0 and 1, as its distance from the nearer end.

    That distance is `coarse + fine`, which holds more digits than one float can.
    """

    is_upper: Array
    coarse: Array
    fine: Array

    @property
    def tail(self) -> Array:
        return self.coarse + self.fine

    def reflected(self, where: Array) -> "Uniform":
        """One minus this, where asked."""
        return self._replace(is_upper=self.is_upper ^ where)


def from_bits(bits: Array) -> Uniform:
    """The middle of the cell that unsigned `bits` name, among equal cells from 0 to 1."""
    width = 8 * bits.dtype.itemsize
    whole, real = jnp.dtype(f"int{width}"), jnp.dtype(f"float{width}")
    signed = lax.bitcast_convert_type(bits, whole)
    cell = jnp.where(signed < 0, ~signed, signed)
    cell = jnp.maximum(cell, int(SMALLEST_TAIL * 2**width))
    coarse = leading_bits(cell.astype(real), 7)
    fine = (cell - coarse.astype(whole)).astype(real) + 0.5
    # The first cells are each their own coarse part.
    is_first = cell < 128
    coarse, fine = jnp.where(is_first, coarse + 0.5, coarse), jnp.where(is_first, 0, fine)
    return Uniform(signed < 0, coarse * 2.0**-width, fine * 2.0**-width)


def leading_bits(x: Array, count: int) -> Array:
    """`x` with all but its first `count` binary digits set to zero."""
    whole = jnp.dtype(f"int{8 * x.dtype.itemsize}")
    mask = -1 << (jnp.finfo(x.dtype).nmant + 1 - count)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, whole) & mask, x.dtype)


def normal_quantile(u: Uniform) -> tuple[Array, Array]:
    """Φ⁻¹(u) as a sum: its value at the coarse part, and Taylor's series from there."""
    z = jax.scipy.special.ndtri(u.coarse)
    t = u.fine * np.sqrt(2 * np.pi).item() * jnp.exp(z * z / 2)
    rest = t * (1 + t * (z / 2 + t * (z * z / 3 + 1 / 6)))
    sign = jnp.where(u.is_upper, -1, 1)
    return sign * z, sign * rest
