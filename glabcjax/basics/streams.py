"""Random numbers addressed by position.

Everything random in a run is read from a named stream at a position given by the iteration, chain
or candidate that it serves. Draws therefore do not depend on how work is cut into blocks, and a
run can resume anywhere. Making keys here also keeps key splitting out of compiled code.
"""

import zlib
from typing import Any

import jax
import numpy as np

from glabcjax.basics.checks import as_key, require_untraced


class Stream:
    def __init__(self, entropy: tuple[int, ...], root: tuple[int, ...] = ()) -> None:
        self.entropy = entropy
        self.root = root or entropy  # the words of the key that it descends from

    @classmethod
    def from_key(cls, key: Any) -> "Stream":
        require_untraced(key)
        return cls(tuple(int(word) for word in np.asarray(jax.random.key_data(as_key(key)))))

    def child(self, name: str | int) -> "Stream":
        """An independent stream."""
        return Stream((*self.entropy, zlib.crc32(f"/{name}".encode())), self.root)

    def generator(self, position: int = 0) -> np.random.Generator:
        return np.random.Generator(
            np.random.PCG64(np.array(self.entropy, np.uint32)).advance(position)
        )

    def key(self) -> jax.Array:
        return wrap(self.child("key").keys(0, 1)[0])

    def keys(self, start: int, count: int) -> np.ndarray:
        """Data for `count` JAX keys, shaped (count, 2)."""
        return self.words(start, count, 2)

    def words(self, start: int, count: int, width: int) -> np.ndarray:
        """`count` rows of 32-bit words. The `width` of a row is even."""
        raw = self.generator(start * width // 2).bit_generator.random_raw(count * width // 2)
        return raw.view(np.uint32).reshape(-1, width)

    def uniforms(self, start: int, count: int) -> np.ndarray:
        return self.generator(start).random(count)


def wrap(data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")
