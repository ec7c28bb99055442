"""A block of candidates from a proposal, before they are simulated.

The default proposal is drawn on the host. That needs no compilation, and costs only what its
live components do. The chains of a long run with a cheap simulator have it compiled.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.modes import chosen_devices
from glabcjax.basics.streams import Stream, wrap
from glabcjax.internals.threefry import unrolled
from glabcjax.model.decoding import prior_rows
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, draw, log_ratio
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.tailed import Tailed, to_normal, to_uniform
from glabcjax.proposals.vectorised import count_words
from glabcjax.runtime.devices import ROWS, WHOLE, Devices, spread
from glabcjax.simulators.batching import batch_limit, map_rows

FEW = 4**8  # draws from the prior that are not worth a compilation of their own
LARGEST_SIZE = 6  # dimensions: a group's program and its compiling grow with their square
SPARE_SIGMAS = 8  # of room for a group's draws from the prior; any more would compile again


class Proposed(NamedTuple):
    vectors: Numbers
    floors: np.ndarray  # a row whose log prior is under its floor is not to be simulated
    log_ratio: Callable[[np.ndarray], np.ndarray]  # log prior - log proposal, from the log prior

    @classmethod
    def of(cls, vectors: Numbers, ratios: Numbers | None = None) -> "Proposed":
        """Rows with no floor. Without `ratios`, they are the prior's."""
        floors = np.full(len(vectors), -np.inf, vectors.dtype)
        if ratios is None:
            return cls(vectors, floors, np.zeros_like)
        return cls(vectors, floors, lambda _: np.array(ratios))


def propose(
    space: Space, proposal: Proposal | None, stream: Stream, rows: range, devices: Devices
) -> Proposed:
    """These rows of the stream's candidates."""
    if isinstance(proposal, Defensive) and proposal.on_host:
        return _on_host(proposal, stream, rows)
    keys = stream.child("draws").keys(rows.start, len(rows))
    if proposal is None and rows.stop <= FEW:
        return Proposed.of(prior_rows(space, keys))
    return Proposed.of(*spread(_draw, devices, (WHOLE, WHOLE, ROWS), ROWS)(space, proposal, keys))


def _on_host(proposal: Defensive, stream: Stream, rows: range) -> Proposed:
    words = stream.child("words").words(rows.start, len(rows), count_words(proposal.space.size))
    points, floors = proposal.draw_on_host(words)
    mixture = proposal.vectorised
    log_fitted = mixture.log_prob(points)
    ratio = functools.partial(mixture.log_ratio, log_fitted, floor=float(proposal.floor))
    return Proposed(np.stack(list(points), axis=1), floors, ratio)


def can_compile(proposal: Proposal | None) -> bool:
    if not isinstance(proposal, Defensive):
        return False
    return proposal.on_host and proposal.space.size <= LARGEST_SIZE


def propose_group(
    proposal: Defensive, stream: Stream, rows: range
) -> tuple[np.ndarray, np.ndarray]:
    """Vectors and their log prior - log proposal, by one program that frees Python's lock.

    A candidate here depends on the whole range, which must therefore always be cut alike.
    """
    count = len(rows)
    width = count_words(proposal.space.size)
    words = stream.child(f"groups of {count}").words(rows.start, count, width).reshape(width, count)
    share = float(proposal.prior_share)
    edge = np.uint32(share * (2**32 - 1))
    from_prior = np.flatnonzero(words[0] < edge)
    room = int(share * count + SPARE_SIGMAS * (share * count) ** 0.5)
    padded = np.full(max(room, len(from_prior)), count, np.int32)
    padded[: len(from_prior)] = from_prior
    # Not with the options that compile quickly, under which its loops take four times as long.
    drawing = spread(_draw_group, chosen_devices(is_local=True)[:1], WHOLE, WHOLE, one_core=True)
    vectors, ratios = drawing(proposal, list(words), edge, padded)
    return np.asarray(vectors), np.asarray(ratios)


def _draw_group(
    proposal: Defensive, words: list[Array], edge: Array, from_prior: Array
) -> tuple[Array, Array]:
    """A vector for each place in the words, NaN if under the floor, and its log ratio.

    The prior fills the places whose first word is under the `edge`. `from_prior` lists them,
    padded with places past the last.
    """
    space = proposal.space
    mixture = proposal.fitted
    assert isinstance(mixture, Tailed)
    slots = mixture.in_turn(len(words[0]))

    first, coin, *others = (to_uniform(word, space.dtype) for word in words)
    mark = (first - proposal.prior_share) / (1 - proposal.prior_share)
    fitted_draws = mixture.draw(mark, coin, list(map(to_normal, others[: space.size])), slots)
    keys = jnp.stack([word.take(from_prior, mode="clip") for word in words[-2:]], axis=1)
    prior_draws = jax.vmap(unrolled(space.sample))(wrap(keys))
    columns = [
        fitted.at[from_prior].set(prior, mode="drop")
        for fitted, prior in zip(fitted_draws, prior_draws.T)
    ]
    vectors = jnp.stack(columns, axis=1)
    log_prior = jax.vmap(space.decode)(vectors).log_prior
    ratios = log_prior - proposal.with_prior(mixture.log_prob(columns, slots), log_prior)

    is_barred = (words[0] >= edge) & (log_prior < proposal.floor)
    ratios = jnp.where(is_barred | ~(log_prior > -jnp.inf), -jnp.inf, ratios)
    return jnp.where(is_barred[:, None], jnp.nan, vectors), ratios


def _draw(space: Space, proposal: Proposal | None, keys: Array) -> tuple[Array, Array]:
    def one(key: Array) -> tuple[Array, Array]:
        vector = draw(space, proposal, wrap(key))
        ratio = log_ratio(proposal, vector, space.decode(vector).log_prior)
        return vector, jnp.where(ratio < jnp.inf, ratio, -jnp.inf)

    return map_rows(one, batch_limit(one, keys[0]), keys)
