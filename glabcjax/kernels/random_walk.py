"""Random-walk ABC-MCMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.kernels.base import Info, Kernel, require_model
from glabcjax.kernels.metropolis import Move, accept_or_stay
from glabcjax.kernels.parts.noise import step_noise
from glabcjax.kernels.parts.positions import columns_of
from glabcjax.kernels.parts.scales import coordinate_scales, covariance_factor, sites_named
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import pytree
from glabcjax.simulators.labels import as_mapping


@pytree
class RandomWalk(Transition):
    target: Target
    scale: Any  # standard deviations, or a square root of a covariance

    def propose(self, key: Array, point: Point) -> Move:
        normal, uniform, simulator_key = step_noise(key, self.target.space)
        jump = self.scale * normal if self.scale.ndim == 1 else (self.scale * normal).sum(axis=1)
        return Move(point.unconstrained + jump, jnp.zeros_like(uniform), uniform, simulator_key)

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        point, info = accept_or_stay(self.target, point, self.propose(key, point), active)
        return point, memory, info


def random_walk(model: Model, scale: Any, *, only: str | Sequence[str] | None = None) -> Kernel:
    """Gaussian random walk in unconstrained coordinates.

    Args:
        scale: a standard deviation: one number, one per coordinate, or a dict by parameter. A
            square matrix is the step's covariance. An integer parameter jumps by a whole number,
            symmetrically, by about `scale` a step.
        only: the names of the parameters to move. `scale` is then for those, in that order.
    """
    require_model(model)
    sites = sites_named(model.space, only)
    size = len(columns_of(sites))
    scale = as_mapping(scale)
    if isinstance(scale, Mapping) or _shape(scale) != (size, size):
        return RandomWalk(model, coordinate_scales("scale", scale, model.space, sites))
    return RandomWalk(model, covariance_factor(scale, model.space, sites))


def _shape(numbers: Any) -> tuple[int, ...]:
    return jnp.asarray(numbers).shape if is_traced(numbers) else np.shape(numbers)
