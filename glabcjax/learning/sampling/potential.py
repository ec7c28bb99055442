"""A likelihood of named parameters, as a function of a prior's vectors."""

import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.programs import program
from glabcjax.model.decoding import Parameters
from glabcjax.model.space import Space
from glabcjax.model.trials.trials import Feed
from glabcjax.pytrees import pytree

BLOCK = 256  # vectors of one call


class AtData(Protocol):
    """A likelihood at one data set, as a pytree."""

    @property
    def data(self) -> PyTree:
        """All that differs between two data sets."""

    def at(self, data: PyTree) -> "AtData": ...

    def __call__(self, params: Array) -> Array:
        """At parameters shaped (set, group, number): the ensemble's log, and each member's."""


@pytree
class Potential:
    feed: Feed
    likelihood: AtData
    power: float = 1.0

    def __call__(self, parameters: Parameters) -> Array:
        return self.by_member(jnp.asarray(parameters.vector))[:, 0]

    def by_member(self, vectors: Array) -> Array:
        params, log_density = jax.vmap(self.feed)(vectors)
        return self.power * (self.likelihood(params) + log_density[:, None])

    def table(self, vectors: np.ndarray) -> np.ndarray:
        """`by_member` for any number of rows."""
        return _in_blocks(_by_member, self, vectors)


@pytree
class LogPosterior:
    space: Space
    potential: Potential

    def __call__(self, vector: Array) -> Array:
        log_density = (
            self.space.decode(vector).log_prior + self.potential.by_member(vector[None])[0, 0]
        )
        return log_density.astype(vector.dtype)


def fed_to(feed: Feed, vectors: np.ndarray) -> np.ndarray:
    """Shaped (vector, group of trials, number)."""
    return _in_blocks(_fed_to, feed, vectors)


def _in_blocks(fn: Callable[..., Array], first: object, vectors: np.ndarray) -> np.ndarray:
    return map_blocks(functools.partial(fn, jax.device_put(first)), vectors, size=BLOCK)


_by_member = program(Potential.by_member)


@program
def _fed_to(feed: Feed, vectors: Array) -> Array:
    return jax.vmap(feed)(vectors)[0]
