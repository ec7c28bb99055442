"""Small residual networks. Arrays hold one example a column."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, namespace
from glabcjax.learning.settings import SETTINGS

Layers = list[tuple[Numbers, Numbers]]  # matrices and biases; an ensemble's have members first


def new_networks(
    rng: np.random.Generator,
    inputs: int,
    bias: np.ndarray,
    width: int = SETTINGS.width,
    depth: int = SETTINGS.depth,
) -> Layers:
    """Networks whose output is `bias`, shaped (member, output), whatever their input."""
    members = len(bias)
    layers = []
    for fan_in, fan_out in itertools.pairwise([inputs] + [width] * depth):
        matrix = rng.normal(size=(members, fan_out, fan_in)) / fan_in**0.5
        layers.append((matrix, 0.3 * rng.normal(size=(members, fan_out, 1))))
    layers.append((np.zeros((*bias.shape, width)), bias[..., None]))
    return [(matrix.astype(np.float32), shift.astype(np.float32)) for matrix, shift in layers]


def activation(linear: Either) -> Either:
    return linear * (0.5 + 0.5 * namespace(linear).tanh(linear))


def apply_network(layers: Layers, inputs: Either) -> Either:
    """Outputs shaped (output, example), or (member, output, example) for an ensemble.

    A learned summary runs this on NumPy arrays, in workers that must not call JAX.
    """
    xp = namespace(inputs)
    hidden = inputs
    for depth, (matrix, bias) in enumerate(layers[:-1]):
        active = activation(xp.matmul(matrix, hidden) + bias)
        hidden = hidden + active if depth else active
    matrix, bias = layers[-1]
    return xp.matmul(matrix, hidden) + bias


def fits(previous: object, fresh: object) -> bool:
    """Whether stored weights have the layout of new ones. A changed learner's may not."""
    if jax.tree.structure(previous) != jax.tree.structure(fresh):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(previous), jax.tree.leaves(fresh))
    return all(np.shape(old) == np.shape(new) for old, new in pairs)


def log_sum(terms: Array, axis: int) -> Array:
    """`logsumexp` for finite terms, which is quicker to compile and to run."""
    top = jax.lax.stop_gradient(terms.max(axis=axis, keepdims=True))
    return jnp.squeeze(top, axis) + jnp.log(jnp.exp(jnp.maximum(terms - top, -50)).sum(axis=axis))
