"""Unconstrained vectors in bulk, to and from the parameters as the user named them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.model.space import Decoded, Position, Space
from glabcjax.simulators.batching import batch_limit

LARGEST_BLOCK = 2**14  # beyond this a block is no faster
DERIVED_BLOCK = 256  # a deterministic site may cost as much as a simulation, so pad little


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


@jax.jit
def draw_rows(space: Space, keys: Array) -> Array:
    return jax.vmap(space.sample)(keys)


class BatchDecoder:
    """Turns any number of vectors into named parameters, with one compilation."""

    def __init__(self, space: Space) -> None:
        self.space = space
        vector = np.zeros((1, space.size), space.dtype)
        shapes = jax.eval_shape(_decode_block, space, vector)
        order = [site.name for site in space.sites] + list(space.derived)
        self.layout = {name: (shapes[name].shape[1:], shapes[name].dtype) for name in order}
        limit = batch_limit(_decode_block, space, vector)
        self.block = min(limit, DERIVED_BLOCK if space.derived else LARGEST_BLOCK)

    def __call__(self, vectors: np.ndarray) -> dict[str, Any]:
        return self.launch(vectors)()

    def launch(self, vectors: np.ndarray) -> Callable[[], dict[str, Any]]:
        """CandidateStream the work on the device, and return a function that waits for it."""
        lead, size = vectors.shape[:-1], self.space.size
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
