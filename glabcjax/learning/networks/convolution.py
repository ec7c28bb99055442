"""A small convolutional network that estimates the parameters from an image.

Each layer halves both sides. Its mean and its maximum over the image show a texture or an object
wherever that lies. The last layer is also averaged against the position, which says where.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.networks.ensemble import Layers, apply_network, new_networks
from glabcjax.pytrees import pytree, static

WIDTHS = (12, 24, 32)  # of the first layers; the others are as wide as the last of these
WINDOW = 4
LAST_SIDE = 4
PEAK_SCALE = 0.25  # which brings a layer's maximum nearer to the size of its mean
FIRST_VARIANCE = 0.2  # of a layer's output over its input's; larger ones learn the noise by heart


class Convolution(NamedTuple):
    filters: Layers
    head: Layers

    @classmethod
    def new(cls, rng: np.random.Generator, shape: tuple[int, ...], size: int) -> "Convolution":
        """An ensemble of one, for images shaped (row, column, channel) and `size` estimates."""
        depth = int(np.ceil(np.log2(max(shape[:2]) / LAST_SIDE)))
        widths = [shape[2], *(WIDTHS[min(layer, len(WIDTHS) - 1)] for layer in range(depth))]
        filters: Layers = []
        for before, after in zip(widths, widths[1:]):
            fan_in = WINDOW**2 * before
            matrix = rng.normal(size=(1, fan_in, after)) * (FIRST_VARIANCE / fan_in) ** 0.5
            filters.append((matrix.astype(np.float32), np.zeros((1, after), np.float32)))
        pooled = 2 * sum(widths[1:]) + 2 * widths[-1]
        return cls(filters, new_networks(rng, pooled, np.zeros((1, 2 * size)), depth=2))

    def __call__(self, images: Array) -> tuple[Array, Array]:
        """One member's estimates and the logarithms of their errors, with one image a column."""
        pooled: list[Array] = []
        for matrix, bias in self.filters:
            images = jax.nn.relu(_windows(images) @ matrix + bias)
            if not pooled:  # as energies, in which a signal stands out from noise
                images = images**2
            pooled += [images.mean(axis=(1, 2)), PEAK_SCALE * images.max(axis=(1, 2))]
        for position in np.meshgrid(*map(_positions, images.shape[1:3]), indexing="ij"):
            pooled.append((images * position[..., None]).mean(axis=(1, 2)))
        estimates, log_errors = jnp.split(apply_network(self.head, jnp.hstack(pooled).T), 2)
        return estimates, log_errors


@pytree
class EstimateLoss:
    """An example is the parameters and then the pixels."""

    shape: tuple[int, ...] = static()

    def __call__(self, network: Convolution, examples: Array) -> Array:
        targets, pixels = jnp.split(examples, [len(examples) - math.prod(self.shape)])
        estimates, log_errors = network(pixels.T.reshape(-1, *self.shape))
        misses = (targets - estimates) * jnp.exp(-log_errors)
        return (jnp.sqrt(1 + misses**2) + log_errors).sum(axis=0)


def _windows(images: Array) -> Array:
    """Every other window as channels. A CPU multiplies those faster than it convolves."""
    count, height, width, _ = images.shape
    images = jnp.pad(images, ((0, 0), (1, 1 + height % 2), (1, 1 + width % 2), (0, 0)))
    rows, columns = images.shape[1] // 2, images.shape[2] // 2
    cells = images.reshape(count, rows, 2, columns, 2, -1).swapaxes(2, 3)
    cells = cells.reshape(count, rows, columns, -1)
    ends = slice(-1), slice(1, None)
    return jnp.concatenate([cells[:, down, across] for down in ends for across in ends], axis=3)


def _positions(count: int) -> Numbers:
    return np.linspace(-2, 2, count, dtype=np.float32)
