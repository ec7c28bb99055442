"""Random-walk ABC-MCMC."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.kernels.base import Info, Kernel, require_model
from glabcjax.kernels.metropolis import Move, accept_or_stay
from glabcjax.kernels.noise import step_noise
from glabcjax.kernels.target import Target
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Space
from glabcjax.pytrees import pytree
from glabcjax.simulators.labels import as_mapping


@pytree
class RandomWalk(Kernel):
    target: Target
    scale: Any  # standard deviations, or the Cholesky factor of a covariance

    def propose(self, key: Array, point: Point) -> Move:
        normal, uniform, simulator_key = step_noise(key, self.target.space)
        jump = self.scale * normal if self.scale.ndim == 1 else (self.scale * normal).sum(axis=1)
        return Move(point.unconstrained + jump, jnp.zeros_like(uniform), uniform, simulator_key)

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        point, info = accept_or_stay(self.target, point, self.propose(key, point), active)
        return point, memory, info


def random_walk(model: Model, scale: Any) -> Kernel:
    """Gaussian random walk in unconstrained coordinates.

    `scale` is a standard deviation: one number, one per coordinate, or a dict by parameter. A
    square matrix is the step's covariance. An integer parameter jumps by a whole number,
    symmetrically, by about `scale` a step.
    """
    require_model(model)
    size = model.space.size
    scale = as_mapping(scale)
    if isinstance(scale, Mapping) or np.shape(scale) != (size, size):
        return RandomWalk(model, coordinate_scales("scale", scale, model.space))
    if is_traced(scale):
        return RandomWalk(model, jnp.linalg.cholesky(scale).astype(model.space.dtype))
    matrix = np.asarray(scale, float)
    symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=1e-4, atol=0)
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"A matrix scale must be a positive definite covariance, got {matrix}.")
    return RandomWalk(model, np.linalg.cholesky(matrix).astype(model.space.dtype))


def coordinate_scales(name: str, scale: Any, space: Space) -> Any:
    """One positive number for each unconstrained coordinate."""
    scale = as_mapping(scale)
    xp: Any = jnp if is_traced(scale) else np
    wanted = {site.name: site.free_shape for site in space.sites}
    try:
        if not isinstance(scale, Mapping):
            flat = xp.broadcast_to(xp.asarray(scale, space.dtype), (space.size,))
        elif set(scale) == set(wanted):
            pieces = [xp.broadcast_to(xp.asarray(scale[n]), s).ravel() for n, s in wanted.items()]
            flat = xp.concatenate(pieces).astype(space.dtype)
        else:
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number, {space.size} numbers, or a dict with shapes {wanted}; "
            f"got {scale}."
        ) from None
    if xp is np and not np.all(np.isfinite(flat) & (flat > 0)):
        raise ValueError(f"{name} must be positive and finite, got {scale}.")
    return flat
