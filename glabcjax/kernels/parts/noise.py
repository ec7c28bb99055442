"""All the randomness of a local step from one call to the generator.

On a CPU each call to JAX's generator is a loop of its own, slow to compile and, for few chains,
dearer than a cheap simulator. Splitting a key three ways and drawing from two would take three.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.model.space import Space


def step_noise(key: Array, space: Space) -> tuple[Array, Array, Array]:
    """A standard normal vector, a uniform in (0, 1) and a key for the simulator."""
    words = jax.random.bits(key, (space.size + 3,), jnp.uint32)
    shift = 9 if space.dtype == np.float32 else 0
    uniform = ((words[2:] >> shift).astype(space.dtype) + 0.5) / 2.0 ** (32 - shift)
    normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[1:] - 1)
    return normal, uniform[0], jax.random.wrap_key_data(words[:2], impl="threefry2x32")
