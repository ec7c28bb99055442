"""Random keys for particles, of which a filter splits millions.

Splitting one of JAX's own keys costs as much as a draw, and on a CPU each is a loop that passes
over memory five times. These keys split by one multiplication. Their bits come from Threefry
(Salmon and others, 2011) at 13 rounds, written out so that it is vectorised over particles.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.borrowed import borrow
from glabcjax.internals.lanes import in_lanes, stored
from glabcjax.internals.threefry import counters, hashed

ROUNDS = 13
GOLDEN = np.uint32(0x9E3779B1)  # odd, so that a key's children all differ


def particle_key(key: Array) -> Array:
    """One of these keys, seeded by a key of any kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=_generator())


def particle_keys(key: Array, count: int) -> Array:
    """As `split`, but with these keys as the lanes, and not those of a `vmap` around it."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, counters((count,)))


@functools.cache
def _generator() -> Any:
    return borrow("jax.extend.random", "define_prng_impl")(
        key_shape=(2,),
        seed=lambda seed: jnp.array([0, seed], np.uint32),
        split=_children,
        random_bits=_bits,
        fold_in=_child,
        name="particle",
        tag="particle",
    )


def _child(words: Array, number: Array) -> Array:
    product = (words[0] + jnp.asarray(number, np.uint32) + np.uint32(1)) * GOLDEN
    return jnp.stack([product ^ (product >> np.uint32(15)), words[1] + product], axis=-1)


def _children(words: Array, shape: tuple[int, ...]) -> Array:
    return in_lanes(lambda words: _child(words, counters((*shape, 1))), words, axis=-2)


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    def of_lanes(words: Array) -> Array:
        left, right = hashed(words, counters((*shape, 1)), ROUNDS)
        if width == 64:
            return stored((left.astype(np.uint64) << np.uint64(32)) | right.astype(np.uint64))
        return stored(left ^ right).astype(f"uint{width}")

    return in_lanes(of_lanes, words)
