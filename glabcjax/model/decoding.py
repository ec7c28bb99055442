"""Unconstrained vectors in bulk, to and from the parameters as the user named them."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import wrap
from glabcjax.model.space import Decoded, Position, Space
from glabcjax.simulators.batching import batch_limit

BLOCK = 1024  # rows of one call: one shape, so one compilation
LARGEST_BLOCK = 2**14  # beyond this a block is no faster
DERIVED_BLOCK = 256  # a deterministic site may cost as much as a simulation, so pad little


_decode_one = jax.jit(Space.decode)  # so that its trace is kept from call to call


@jax.jit
def _decode_block(space: Space, vectors: Array) -> Position:
    decoded = jax.vmap(space.decode)(vectors)
    return decoded.position | decoded.derived


@jax.jit
def encode_rows(space: Space, keys: Array, positions: Position) -> Array:
    return jax.vmap(space.encode)(positions, keys)


@jax.jit
def decode_rows(space: Space, vectors: Array) -> Decoded:
    return jax.vmap(space.decode)(vectors)._replace(derived={})


class Parameters(NamedTuple):
    """One row for each parameter set."""

    vector: np.ndarray
    log_prior: np.ndarray
    natural: np.ndarray  # like `vector`, on each parameter's own scale where that has its size

    @classmethod
    def join(cls, pieces: Sequence["Parameters"]) -> "Parameters":
        return cls(*map(np.concatenate, zip(*pieces)))

    def rows(self, index: Any) -> "Parameters":
        return Parameters(*(column[index] for column in self))


def describe(space: Space, vectors: np.ndarray) -> Parameters:
    """Any number of rows, with one compilation."""
    log_prior, natural, _ = _described(space, vectors)
    return Parameters(vectors, log_prior, natural)


def natural_log_prior(space: Space, vectors: np.ndarray) -> np.ndarray:
    """The prior's log density on the parameters' own scales."""
    log_prior, _, log_jacobian = _described(space, vectors)
    return log_prior - log_jacobian


def _described(space: Space, vectors: np.ndarray) -> tuple[np.ndarray, ...]:
    describe_block = functools.partial(_describe_block, space)
    return map_blocks(describe_block, vectors.astype(space.dtype), size=BLOCK)


def vectors_at(space: Space, keys: np.ndarray, positions: Mapping[str, Any]) -> np.ndarray:
    """Any number of named parameter sets as vectors. A key places each one's integers."""

    def encode_block(keys: np.ndarray, positions: Position) -> Array:
        return encode_rows(space, wrap(keys), positions)

    positions = {name: np.asarray(values, space.dtype) for name, values in positions.items()}
    return map_blocks(encode_block, keys, positions, size=BLOCK)


def draw_prior(space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
    return prior_rows(space, rng.integers(2**32, size=(count, 2), dtype=np.uint32))


def prior_rows(space: Space, keys: np.ndarray) -> np.ndarray:
    """A draw for each of any number of keys, with one compilation."""
    return map_blocks(functools.partial(_draw_block, space), keys, size=BLOCK)


@jax.jit
def _draw_block(space: Space, keys: Array) -> Array:
    return jax.vmap(space.sample)(wrap(keys))


def parameters_at(space: Space, vector: Array) -> Parameters:
    """Of one vector, under JAX."""
    decoded = space.decode(vector)
    pieces = []
    for site in space.sites:
        own = decoded.position[site.name].reshape(-1).astype(space.dtype)
        pieces.append(own if site.shape == site.free_shape else vector[site.columns])
    return Parameters(vector, decoded.log_prior, jnp.concatenate(pieces))  # type: ignore[arg-type]


@jax.jit
def _describe_block(space: Space, vectors: Array) -> tuple[Numbers, ...]:
    rows = jax.vmap(parameters_at, (None, 0))(space, vectors)
    return rows.log_prior, rows.natural, jax.vmap(space.decode)(vectors).log_jacobian


class BatchDecoder:
    """Turns any number of vectors into named parameters, with one compilation."""

    def __init__(self, space: Space) -> None:
        self.space = space
        vector = np.zeros((1, space.size), space.dtype)
        shapes = jax.eval_shape(_decode_block, space, vector)
        order = [site.name for site in space.sites] + list(space.derived)
        self.layout = {name: (shapes[name].shape[1:], shapes[name].dtype) for name in order}
        limit = batch_limit(functools.partial(_decode_one, space), vector[0])
        self.block = min(limit, DERIVED_BLOCK if space.derived else LARGEST_BLOCK)

    def __call__(self, vectors: np.ndarray) -> dict[str, Any]:
        return self.launch(vectors)()

    @lenient()
    def launch(self, vectors: np.ndarray) -> Callable[[], dict[str, Any]]:
        """Queue the work on the device, and return a function that waits for it."""
        lead = vectors.shape[:-1]
        size = self.space.size
        total = math.prod(lead)
        padded = np.zeros((-(-total // self.block), self.block, size), self.space.dtype)
        padded.reshape(-1, size)[:total] = vectors.reshape(total, size)
        blocks = [_decode_block(self.space, block) for block in padded]

        def collect(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
            rows = np.concatenate([np.empty((0, *shape), dtype), *(b[name] for b in blocks)])
            return rows[:total].reshape((*lead, *shape))

        return lambda: {name: collect(name, *kind) for name, kind in self.layout.items()}


def scalars(samples: Mapping[str, np.ndarray], lead: int) -> dict[str, np.ndarray]:
    """Each scalar under a label such as "theta[0]", keeping the first `lead` axes."""
    return {
        f"{name}{list(index) if index else ''}": values[(..., *index)]
        for name, values in samples.items()
        for index in np.ndindex(values.shape[lead:])
    }
