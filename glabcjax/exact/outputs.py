"""A model with `noise=` in two halves: the simulator's output, which is paid for, and the rest."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from glabcjax.basics.arrays import matmul
from glabcjax.basics.blocks import map_blocks, round_up
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Unaffordable, Weigher
from glabcjax.internals.tracing import Traced, trace_function
from glabcjax.model.host_noise import LONGEST_OUTPUT, HostWeight
from glabcjax.model.space import Position, Space
from glabcjax.model.weights import measurement
from glabcjax.model.weights.base import unless_failed
from glabcjax.model.weights.noise import NoiseWeight
from glabcjax.simulators import data

BLOCK = 16  # rows of one call: one shape, so one compilation


class Quadratic(NamedTuple):
    """The log posterior about each of some points, if the output were linear in the parameters."""

    height: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian


class Halves(NamedTuple):
    weigher: Weigher
    simulate: Traced | None  # (params) to the flat output; None for a host
    log_density: Traced  # (flat output, params, observed)

    @classmethod
    def of(cls, weigher: Weigher) -> "Halves | None":
        """None for a model of another kind, or one that is known to be random."""
        weight, model = weigher.weight, weigher.model
        params = model.space.example
        simulate = None
        log_density: Callable[..., Array]
        if isinstance(weight, HostWeight) and data.size(weight.noise.like) <= LONGEST_OUTPUT:
            flat = data.flatten(weight.noise.like)
            log_density = weight.noise.log_density
        elif isinstance(weight, NoiseWeight) and not weight.is_random:
            source: Any = weight.by_value.source.function()
            (noisy,) = source.args

            def output(params: Position) -> Any:
                return noisy.simulator(jax.random.key(0), params)

            def log_density(flat: Array, params: Position, observed: Any) -> Array:
                stated = noisy.about(unravel(flat), params)
                return measurement.total(measurement.log_densities(stated, observed))

            whole = trace_function("The simulator", output, params)
            flat, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, whole.shapes))
            simulate = trace_function("The simulator", lambda p: ravel_pytree(whole(p))[0], params)
        else:
            return None
        examples = np.zeros(flat.shape, model.space.dtype), params, model.observed
        return cls(weigher, simulate, trace_function("noise", log_density, *examples))

    def outputs(self, vectors: np.ndarray) -> np.ndarray:
        """A row for each, which is NaN where it failed."""
        weigher = self.weigher
        space = weigher.model.space
        if self.simulate is None:
            return weigher.weigh(vectors.astype(space.dtype)).summary
        count = round_up(len(vectors), BLOCK)
        if count > weigher.affordable:
            raise Unaffordable(TOO_FEW)
        if not weigher.deadline.check():
            raise OutOfTime
        weigher.executed += count
        weigher.bar.update(count)
        return map_blocks(functools.partial(_outputs, space, self.simulate), vectors, size=BLOCK)

    def in_noise(self) -> np.ndarray:
        """Which coordinates are of a parameter that the noise reads."""
        is_read = self.log_density.reads()[1]
        sites = self.weigher.model.space.sites
        return np.concatenate([np.full(math.prod(s.free_shape), is_read[s.name]) for s in sites])

    def unread(
        self, points: np.ndarray, others: np.ndarray, among: np.ndarray
    ) -> np.ndarray | None:
        """Which of some coordinates leave the output as it is, when they take the others' values.

        None if the output is random.
        """
        count, size = points.shape
        changes = np.vstack([np.zeros((2, size), bool), np.eye(size, dtype=bool)[among]])
        moved = np.where(changes, others[:, None], points[:, None])
        outputs = self.outputs(moved.reshape(-1, size)).reshape(count, len(changes), -1)
        if not np.allclose(outputs[:, 0], outputs[:, 1], rtol=1e-5, atol=0, equal_nan=True):
            return None
        is_same = (np.nan_to_num(outputs) == np.nan_to_num(outputs[:, :1])).all(axis=(0, 2))
        is_same &= np.isfinite(outputs).any()  # failures show nothing
        return changes[is_same].any(axis=0)

    def log_weights(self, vectors: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return self._about_outputs(_log_weights, vectors, outputs)

    def quadratic(self, vectors: np.ndarray, outputs: np.ndarray, slopes: np.ndarray) -> Quadratic:
        """`slopes` are shaped (row, parameter, output). The height is -inf unless all is finite."""
        terms = self._about_outputs(_quadratics, vectors, outputs, slopes).astype(float)
        is_finite = np.isfinite(terms).all(axis=(1, 2))
        terms[~is_finite] = 0
        return Quadratic(np.where(is_finite, terms[:, 0, 0], -np.inf), terms[:, 1], -terms[:, 2:])

    def _about_outputs(self, fn: Callable[..., Array], *rows: np.ndarray) -> np.ndarray:
        model = self.weigher.model
        of_block = functools.partial(fn, model.space, self.log_density, model.observed)
        return map_blocks(of_block, *rows, size=BLOCK)


@jax.jit
def _outputs(space: Space, simulate: Traced, vectors: Array) -> Array:
    decoded = jax.vmap(space.decode)(vectors)
    return jax.vmap(simulate)(decoded.position | decoded.derived)


@jax.jit
def _log_weights(space: Space, log_density: Traced, observed: Any, *rows: Array) -> Array:
    def one(vector: Array, output: Array) -> Array:
        decoded = space.decode(vector)
        return unless_failed(log_density(output, decoded.position | decoded.derived, observed))

    return jax.vmap(one)(*rows)


@jax.jit
def _quadratics(space: Space, log_density: Traced, observed: Any, *rows: Array) -> Array:
    def one(vector: Array, output: Array, slopes: Array) -> Array:
        def height(move: Array) -> Array:
            decoded = space.decode(vector + move)
            params = decoded.position | decoded.derived
            return decoded.log_prior + log_density(output + matmul(move, slopes), params, observed)

        def along(axis: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            return jax.jvp(jax.value_and_grad(height), (jnp.zeros_like(vector),), (axis,))

        (heights, gradients), (_, hessian) = jax.vmap(along)(jnp.eye(len(vector)))
        return jnp.vstack([heights, gradients[0], hessian])

    return jax.vmap(one)(*rows)
