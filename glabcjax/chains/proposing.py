"""A block of candidates from a proposal, before they are simulated.

The default proposal is drawn on the host. That needs no compilation, and costs only what its
live components do. The chains of a long run with a cheap simulator have it compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import Stream, wrap
from glabcjax.model.decoding import describe, prior_rows
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, draw, log_ratio
from glabcjax.proposals.compiled import LARGEST_SIZE, draw_and_weigh
from glabcjax.proposals.families import Defensive, log_ratios
from glabcjax.runtime.devices import ROWS, WHOLE, Devices, spread
from glabcjax.simulators.batching import batch_limit, map_rows

FEW = 4**8  # draws from the prior that are not worth a compilation of their own
SPARE_SIGMAS = 8  # of room for a group's draws from the prior; any more would compile again


class Proposed(NamedTuple):
    vectors: Any
    floors: np.ndarray  # a row whose log prior is under its floor is not to be simulated
    log_ratio: Callable[[np.ndarray], np.ndarray]  # log prior - log proposal, from the log prior

    @classmethod
    def of(cls, vectors: Any, ratios: Any = None) -> "Proposed":
        floors = np.full(len(vectors), -np.inf, vectors.dtype)
        return cls(vectors, floors, np.zeros_like if ratios is None else lambda _: np.array(ratios))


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
    mixture = proposal.vectorised
    words = stream.child("words").words(rows.start, len(rows), mixture.num_words)
    points, from_prior = mixture.draw(words)
    floors = np.full(len(rows), proposal.floor, points.dtype)
    if len(from_prior):
        points[:, from_prior] = prior_rows(proposal.space, words[from_prior, -2:]).T
        floors[from_prior] = -np.inf
    ratio = functools.partial(mixture.log_ratio, mixture.log_prob(points), floor=proposal.floor)
    return Proposed(np.stack(list(points), axis=1), floors, ratio)


def can_compile(proposal: Proposal | None) -> bool:
    is_default = isinstance(proposal, Defensive) and proposal.on_host
    return is_default and proposal.space.size <= LARGEST_SIZE  # type: ignore[union-attr]


def propose_group(proposal: Defensive, stream: Stream, rows: range) -> tuple[Any, Any]:
    """Vectors and their log prior - log proposal, by the compiled program.

    A candidate here depends on the whole range, which must therefore always be cut alike.
    """
    mixture, space, count = proposal.vectorised, proposal.space, len(rows)
    words = stream.child(f"groups of {count}").words(rows.start, count, mixture.num_words)
    words = words.reshape(-1, count)
    from_prior = np.flatnonzero(words[0] < mixture.edges[0])
    expected = mixture.prior_share * count
    padded = np.full(
        max(int(expected + SPARE_SIGMAS * expected**0.5), len(from_prior)), count, np.int32
    )
    padded[: len(from_prior)] = from_prior
    program = spread(draw_and_weigh, tuple(jax.local_devices()[:1]), WHOLE, WHOLE, one_core=True)
    vectors, ratios = map(np.asarray, program(space, proposal.compiled, [*words], padded))
    if len(far := np.flatnonzero(np.isnan(ratios))):
        ratios = ratios.copy()
        ratios[far] = log_ratios(proposal, describe(space, vectors[far]))
    return vectors, ratios


def _draw(space: Space, proposal: Proposal | None, keys: Array) -> tuple[Array, Array]:
    def one(key: Array) -> tuple[Array, Array]:
        vector = draw(space, proposal, wrap(key))
        ratio = log_ratio(proposal, vector, space.decode(vector).log_prior)
        return vector, jnp.where(ratio < jnp.inf, ratio, -jnp.inf)

    return map_rows(one, batch_limit(one, keys[0]), keys)
