"""The default proposal's inner loops as one compiled program, for long runs in few dimensions.

It takes less than half the time of `vectorised` and does not hold Python's lock. Each coordinate is
an array of its own, so that every pass is one loop of vector instructions. The number of live
components is an argument, so one compilation serves every fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.internals.threefry import unrolled
from glabcjax.model.space import Space
from glabcjax.proposals.mixture import MOST_COMPONENTS, MOST_PATCHES
from glabcjax.proposals.vectorised import LARGEST_HALF, SMALLEST_SUM, VectorisedMixture

LARGEST_SIZE = 6  # dimensions: the program, and the time to compile it, grow with their square


class CompiledMixture(NamedTuple):
    """The tables, from `edges` on, have a row for each of `count` components, and padding."""

    count: Any
    centre: Any
    floor: Any
    log_share: Any  # the prior's
    log_odds: Any  # of the fitted part against the prior, with the heights' scale
    edges: Any  # the first words that fall in its Gaussian and in its tail
    means: Any
    factors: Any
    whitening: Any
    heights: Any  # of its Gaussian and its tail, scaled

    @classmethod
    def of(cls, mixture: VectorisedMixture, floor: float) -> "CompiledMixture":
        count, size = len(mixture.edges) // 2, mixture.size
        tables = (
            mixture.edges.reshape(2, count).T,
            mixture.means.T[1 : count + 1],
            mixture.factors.T[1 : count + 1],
            mixture.whitening.reshape(size, count, size + 1).swapaxes(0, 1),
            mixture.scaled.reshape(2, count).T,
        )
        padded = (np.resize(t, (MOST_COMPONENTS + MOST_PATCHES, *t.shape[1:])) for t in tables)
        share, real = mixture.prior_share, mixture.centre.dtype
        numbers = np.array([floor, np.log(share), np.log(1 / share - 1) + mixture.top], real)
        return jax.device_put(cls(np.int32(count), mixture.centre, *numbers, *padded))


def draw_and_weigh(
    space: Space, mixture: CompiledMixture, words: list[Array], from_prior: Array
) -> tuple[Array, Array]:
    """A vector for each row of words, NaN if under the floor, and its log prior - log proposal.

    `from_prior` lists the rows that fall in the prior's place, padded with rows past the last. The
    ratio is NaN where the fitted density is too small to be worked out here.
    """
    keys = jnp.stack([own.take(from_prior, mode="clip") for own in words[-2:]], axis=1)
    drawn, zeros = (
        jax.vmap(unrolled(space.sample))(wrap(keys)),
        jnp.zeros_like(words[0], space.dtype),
    )
    priors = [zeros.at[from_prior].set(column, mode="drop") for column in drawn.T]
    points = _draw(mixture, words, priors)
    vectors, sums = jnp.stack(points, axis=1), _sum(mixture, points)
    log_prior = jax.vmap(space.decode)(vectors).log_prior
    is_under = log_prior < mixture.floor
    odds = jnp.where(is_under, -jnp.inf, jnp.log(sums) + mixture.log_odds - log_prior)
    lesser = jnp.exp(-jnp.minimum(abs(odds), LARGEST_HALF))
    ratios = -mixture.log_share - jnp.maximum(odds, 0) - jnp.log(1 + lesser)
    ratios = jnp.where((sums >= SMALLEST_SUM) | is_under, ratios, jnp.nan)
    is_barred = is_under & (words[0] >= mixture.edges[0, 0])
    ratios = jnp.where(is_barred | ~(log_prior > -jnp.inf), -jnp.inf, ratios)
    return jnp.where(is_barred[:, None], jnp.nan, vectors), ratios


def _draw(mixture: CompiledMixture, words: list[Array], priors: list[Array]) -> list[Array]:
    real, place = mixture.centre.dtype, words[0]
    shift = 9 if real == np.float32 else 0
    stretch, *uniforms = (
        ((w >> shift).astype(real) + 0.5) / 2.0 ** (32 - shift) for w in words[1:]
    )
    is_heavy = place >= mixture.edges[0, 1]
    stretch = jnp.where(is_heavy, jax.lax.rsqrt(-0.5 * jnp.log(stretch)), 2**0.5)
    white = [stretch * jax.lax.erf_inv(2 * uniform - 1) for uniform in uniforms[: len(priors)]]

    def overwrite(index: Array, points: list[Array]) -> list[Array]:
        light, heavy = mixture.edges[index]
        mean, factor = mixture.means[index], mixture.factors[index]
        is_reached = place >= jnp.where(is_heavy, heavy, light)
        return [
            jnp.where(is_reached, mean[row] + _dot(factor[row], white[: row + 1]), point)
            for row, point in enumerate(points)
        ]

    return jax.lax.fori_loop(0, mixture.count, overwrite, priors)


def _sum(mixture: CompiledMixture, points: list[Array]) -> Array:
    gaps, size = [point - mixture.centre[row] for row, point in enumerate(points)], len(points)

    def add(index: Array, total: Array) -> Array:
        whitening, (light, heavy) = mixture.whitening[index], mixture.heights[index]
        halves = sum(
            (_dot(whitening[row], gaps[: row + 1]) + whitening[row, -1]) ** 2 for row in range(size)
        )
        base = 1 / (1 + halves)
        tail = base ** (1 + size // 2) * (jnp.sqrt(base) if size % 2 else 1)
        return total + light * jnp.exp(-jnp.minimum(halves, LARGEST_HALF)) + heavy * tail

    return jax.lax.fori_loop(0, mixture.count, add, jnp.zeros_like(points[0]))


def _dot(numbers: Array, arrays: list[Array]) -> Any:
    return sum(numbers[index] * array for index, array in enumerate(arrays))
