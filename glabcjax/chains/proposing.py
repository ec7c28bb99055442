"""A block of candidates from a proposal, before they are simulated.

The default proposal is drawn on the host. That needs no compilation, and costs only what its
live components do.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.devices import ROWS, WHOLE, Devices, spread
from glabcjax.model.decoding import prior_rows
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, draw, log_ratio
from glabcjax.proposals.families import Defensive
from glabcjax.simulators.batching import batch_limit, map_rows
from glabcjax.streams import Stream, wrap

FEW = 4**8  # draws from the prior that are not worth a compilation of their own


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


def _draw(space: Space, proposal: Proposal | None, keys: Array) -> tuple[Array, Array]:
    def one(key: Array) -> tuple[Array, Array]:
        vector = draw(space, proposal, wrap(key))
        ratio = log_ratio(proposal, vector, space.decode(vector).log_prior)
        return vector, jnp.where(ratio < jnp.inf, ratio, -jnp.inf)

    return map_rows(one, batch_limit(one, keys[0]), keys)
