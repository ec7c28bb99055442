"""What a kernel leaves invariant: an ABC model, or a density that is known."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.model.decoding import Parameters, parameters_at
from glabcjax.model.model import Point, Simulation
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal
from glabcjax.pytrees import pytree

T = TypeVar("T")


class Target(Protocol):
    """A point weighs exp(point.log_prior + log_kernel(point.distance))."""

    @property
    def space(self) -> Space: ...

    @property
    def simulation_batch(self) -> int:
        """The most points to evaluate at once."""

    def evaluate(self, key: Array, vector: Array, active: Array | bool = True) -> Simulation:
        """Weigh an unconstrained vector. Unless `active`, the weight is zero."""

    def log_prior(self, vector: Array) -> Array:
        """The part of a point that needs no evaluation."""

    def log_kernel(self, distance: Array) -> Array: ...

    def highest_log_weight(self, vector: Array) -> Array | float:
        """A bound that costs no evaluation, by which a move can be ruled out early."""

    def call(self, fn: Callable[..., T], *args: object) -> T:
        """Run compiled code that evaluates the target."""


@pytree
class LogDensity:
    """prior × likelihood, reached from a `broad` density as `progress` goes from 0 to 1.

    The broad density takes the prior's place in a point, and the distance is log(broad / target).
    So, as with ABC's tolerance, a change of `progress` reweighs a point without evaluating it.
    """

    space: Space
    log_likelihood: Callable[[Parameters], Array]  # of rows; a pytree
    broad: Proposal
    progress: Array | float = 1.0
    simulation_batch = 2**16

    def weigh(self, vectors: Array) -> Point:
        """Rows of vectors. A likelihood can lay them out better than `vmap` would."""
        parameters = jax.vmap(parameters_at, (None, 0))(self.space, vectors)
        log_target = parameters.log_prior + self.log_likelihood(parameters)
        log_broad = jax.vmap(self.log_prior)(vectors)
        distance = (log_broad - log_target).astype(self.space.dtype)
        return Point(vectors, log_broad, jnp.where(jnp.isfinite(distance), distance, jnp.inf))

    def evaluate(self, key: Array, vector: Array, active: Array | bool = True) -> Simulation:
        _, log_broad, distance = self.weigh(vector[None])
        point = Point(vector, log_broad[0], jnp.where(active, distance[0], jnp.inf))
        no = jnp.asarray(False)
        return Simulation(point, vector[:0], executed=no, failed=no)

    def log_prior(self, vector: Array) -> Array:
        return self.broad.log_prob(vector).astype(self.space.dtype)

    def log_kernel(self, distance: Array) -> Array:
        return jnp.where(distance < jnp.inf, -self.progress * distance, -jnp.inf)

    def highest_log_weight(self, vector: Array) -> float:
        return jnp.inf

    def call(self, fn: Callable[..., T], *args: object) -> T:
        return fn(*args)
