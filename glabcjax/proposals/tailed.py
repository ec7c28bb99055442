"""The default proposal: Gaussians with heavy tails. Its draw and density, in JAX."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.proposals.components import AT_ONCE, Index, InTurn, Over, Term
from glabcjax.proposals.gaussians import Coordinates, Gaussians
from glabcjax.pytrees import pytree

TAIL_SHARE = 0.15  # costs little where the fit is good, and bounds the weights where it is not
NEGLIGIBLE = -60.0  # in log density, beside the largest term; smaller numbers are slow on a CPU


@pytree
class Tailed:
    """Gaussians, each with a Student t of two degrees of freedom about it.

    The t's guard what the fit missed: the end of a ridge, or a small mode's weight.
    """

    core: Gaussians
    tails: Gaussians  # the same components under flatter weights

    def sample(self, key: Array) -> Array:
        words = jax.random.bits(key, (len(self.core.centre) + 2,), jnp.uint32)
        uniforms = to_uniform(words, self.core.centre.dtype)
        return jnp.asarray(self.draw(uniforms[0], uniforms[1], to_normal(uniforms[2:])))

    def draw(
        self, mark: Array, coin: Array, normal: Coordinates, over: Over = AT_ONCE
    ) -> Coordinates:
        """The uniform `mark` picks a component, and the uniform `coin` its Gaussian or its tail.

        A t of two degrees of freedom is a Gaussian over the root of an exponential variable.
        """
        is_heavy = coin < TAIL_SHARE
        exponential = -jnp.log1p(-jnp.minimum(coin / TAIL_SHARE, 1 - 1e-7))
        stretch = jnp.where(is_heavy, jax.lax.rsqrt(exponential), 1)

        def cumulative(index: Index | int) -> Array:
            return jnp.where(is_heavy, self.tails.cumulative[index], self.core.cumulative[index])

        mark = jnp.minimum(mark, 1) * cumulative(-1)
        white = jax.tree.map(lambda coordinate: stretch * coordinate, normal)
        place = functools.partial(self.core.place, white=white)
        return over.first(lambda index: mark <= cumulative(index), place)

    def log_prob(self, vector: Coordinates, over: Over = AT_ONCE) -> Array:
        halves: Term = functools.partial(self.core.half_squares, vector)
        if over is AT_ONCE:
            halves = self.core.half_squares(vector).__getitem__  # so that it is worked out once
        heights = self.core.log_heights, self.tails.log_heights
        return jnp.asarray(tailed_log_density(*heights, halves, len(vector), over))

    def in_turn(self, count: int) -> InTurn:
        """For `count` points. The slots with weight come first."""
        used = jnp.sum(self.core.log_heights > -jnp.inf)
        return InTurn(used, jnp.zeros(count, self.core.centre.dtype))


def log_peaks(core: Numbers, tails: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """What each Gaussian and each t adds to the density at its mean, from their log heights."""
    light = core + math.log(1 - TAIL_SHARE)
    heavy = tails + (math.log(TAIL_SHARE) + math.lgamma(1 + size / 2))
    return light, heavy


def tailed_log_density(
    core: Numbers, tails: Numbers, halves: Term, size: int, over: Over = AT_ONCE
) -> Numbers:
    """From the components' log heights, and half their squared distances h.

    A Gaussian falls as exp(-h), and its t as (1 + h)^-p, where p = 1 + size / 2. Terms are taken
    relative to the largest t, which is found from the t's p-th roots. So nothing underflows,
    however far the point or small the unit, and no component needs a logarithm.
    """
    power = 1 + size / 2
    light, heavy = log_peaks(core, tails, size)
    top = heavy.max()
    light = light - top
    roots = namespace(heavy).exp((heavy - top) / power)

    largest = over.max(lambda index: roots[index] / (1 + halves(index)))
    xp = namespace(largest)
    log_scale = power * xp.log(largest)

    def relative(index: Index) -> Numbers:
        half = halves(index)
        gaussian = xp.exp(xp.maximum(light[index] - half - log_scale, NEGLIGIBLE))
        root = xp.maximum(roots[index] / (largest * (1 + half)), math.exp(NEGLIGIBLE / power))
        return gaussian + tail_power(root, size)

    return top + log_scale + xp.log(over.sum(relative))


def tail_power(base: Numbers, size: int) -> Numbers:
    """base ** (1 + size / 2), by multiplying, which is several times as fast."""
    result = base * namespace(base).sqrt(base) if size % 2 else base
    exponent = size // 2
    while exponent:
        if exponent % 2:
            result = result * base
        exponent //= 2
        if exponent:
            base = base * base
    return result


def to_uniform(words: Array, real: jnp.dtype) -> Array:
    """Strictly between 0 and 1, from as many of 32 random bits as the type can hold."""
    bits = min(jnp.finfo(real).nmant, 32)
    return ((words >> (32 - bits)).astype(real) + 0.5) / 2.0**bits


def to_normal(uniform: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)
