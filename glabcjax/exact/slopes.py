"""The log posterior with its gradient, for a block of chains: the one program that they compile."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.exact.chains import States
from glabcjax.exact.hierarchy import Centring, placing
from glabcjax.exact.kept_slopes import KeptSlopes
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Unaffordable, Weigher
from glabcjax.internals.jaxprs import NO_DERIVATIVE
from glabcjax.internals.programs import program
from glabcjax.internals.tracing import Traced
from glabcjax.model.space import Space
from glabcjax.model.weights.base import Weight
from glabcjax.pytrees import pytree, static
from glabcjax.simulators.batching import map_rows

# The rows of a state's `slopes`. The last three are what `Centring.fit` reads.
FORCE, GRADIENT, LOC, SCALE = range(4)
MOST_FORWARD = 100  # parameters, each of which costs forward mode about one more evaluation


class NoGradient(Exception):
    pass


@pytree
class _Target:
    space: Space
    weight: Weight
    observed: Any
    place: Traced
    at_once: int = static()
    is_forward: bool = static()

    def log_density(self, vector: Array) -> tuple[Array, Array]:
        decoded = self.space.decode(vector)
        params = decoded.position | decoded.derived
        log_weight = self.weight.log_weight(jax.random.key(0), params, self.observed, 1)
        return (decoded.log_prior + log_weight).astype(vector.dtype), log_weight

    def state(self, centring: Centring, position: Array) -> tuple[Array, ...]:
        def place(position: Array) -> tuple[tuple[Array, Array], Any]:
            placed = self.place(position, centring)
            return placed[:2], placed

        _, pull_back, placed = jax.vjp(place, position, has_aux=True)
        vector = placed.vector
        if self.is_forward:
            along = functools.partial(jax.jvp, self.log_density, (vector,), has_aux=True)
            axes = jnp.eye(len(vector), dtype=vector.dtype)
            height, gradient, log_weight = jax.vmap(along, out_axes=(None, 0, None))((axes,))
        else:
            (height, log_weight), gradient = jax.value_and_grad(self.log_density, has_aux=True)(
                vector
            )
        (force,) = pull_back((gradient, jnp.ones_like(placed.log_jacobian)))
        height += placed.log_jacobian
        slopes = jnp.stack([force, gradient, placed.loc, placed.scale])
        # Leapfrog steps can be reversed under any force, so a wrong one only lowers the acceptance.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return vector, jnp.where(height < jnp.inf, height, -jnp.inf), log_weight, slopes


@program
def _states(target: _Target, centring: Centring, positions: Array) -> tuple[Array, ...]:
    return map_rows(functools.partial(target.state, centring), target.at_once, positions)


class Slopes:
    """Reverse mode where JAX has it, and else forward mode, as for a `while_loop`."""

    def __init__(self, weigher: Weigher, block: int) -> None:
        model = weigher.model
        space = model.space
        self.weigher = weigher
        self.block = block
        self.kept = KeptSlopes(weigher)
        self.centring = Centring.none(space)
        at_once = min(block, model.simulation_batch)
        target = _Target(space, weigher.weight, model.observed, placing(space), at_once, False)
        self.target = jax.device_put(target)

    def __call__(self, positions: np.ndarray) -> States:
        positions = positions.astype(self.target.space.dtype)
        if len(positions) == self.block:
            return self._of_block(positions)
        return map_blocks(self._of_block, positions, size=self.block)

    def _of_block(self, positions: np.ndarray) -> States:
        weigher = self.weigher
        if self.block > weigher.affordable:
            raise Unaffordable(TOO_FEW)
        if not weigher.deadline.check():
            raise OutOfTime
        states = self.kept.recall(positions)
        if states is None:
            vector, height, log_weight, slopes = map(np.asarray, self._differentiate(positions))
            states = States(positions, vector, height.astype(float), log_weight, slopes)
            self.kept.remember(states)
        weigher.executed += self.block
        weigher.bar.update(self.block)
        return states

    def _differentiate(self, positions: np.ndarray) -> tuple[Array, ...]:
        try:
            return _states(self.target, self.centring, positions)
        except NO_DERIVATIVE as error:
            if self.target.is_forward or positions.shape[1] > MOST_FORWARD:
                raise NoGradient from error
        self.target = dataclasses.replace(self.target, is_forward=True)
        return self._differentiate(positions)


def may_differentiate(weigher: Weigher) -> bool:
    model = weigher.model
    is_smooth = bool(model.space.continuous.all()) and not weigher.weight.is_random
    return is_smooth and not model.engine.skips
