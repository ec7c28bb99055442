"""`Simulated`: any simulator as the distribution of a NumPyro site."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from glabcjax.internals.jaxprs import PyTree
from glabcjax.pytrees import Closure


class Simulated(Distribution):
    """Puts any simulator at an observed site of a NumPyro model.

    `numpyro.sample("y", Simulated(simulator, params), obs=y)` draws `simulator(key, params)`,
    which must return one array.

    With `per_trial`, the simulator makes one element of the enclosing plates. The arrays in
    `params` broadcast over the plates, and the simulator gets one number of each. `infer` then
    learns that one small likelihood, however many parameters the model has.
    """

    support = constraints.real
    pytree_data_fields = ("params", "simulator")
    pytree_aux_fields = ("per_trial",)

    def __init__(
        self, simulator: Callable[[Array, Any], Array], params: Any, per_trial: bool = False
    ) -> None:
        self.simulator = Closure.of(simulator)
        self.per_trial = bool(per_trial)
        self.params = params
        batch_shape: tuple[int, ...] = ()
        if per_trial:
            self.params = jax.tree.map(jnp.asarray, params)
            batch_shape = _common_shape(self.params)

        def one(key: Array) -> Array:
            first = jax.tree.map(lambda leaf: leaf.ravel()[0], self.params) if per_trial else params
            return jnp.asarray(simulator(key, first))

        event_shape = jax.eval_shape(one, jax.random.key(0)).shape
        super().__init__(batch_shape, event_shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array, params: PyTree) -> Array:
            return jnp.asarray(self.simulator(key, params))

        shape = sample_shape + self.batch_shape
        if not shape:
            return one(key, self.params)
        keys = jax.random.split(key, math.prod(shape))
        if self.per_trial:
            draws = jax.vmap(one)(keys, self.by_trial(shape))
        else:
            draws = jax.vmap(one, (0, None))(keys, self.params)
        return draws.reshape(shape + self.event_shape)

    def by_trial(self, shape: tuple[int, ...]) -> PyTree:
        """The parameters of each of the trials of this shape, along one axis."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), self.params)


def _common_shape(params: PyTree) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(params)))
    except ValueError:
        raise ValueError(
            f"With per_trial, params hold one number a trial, or one for all. Their shapes "
            f"{jax.tree.map(jnp.shape, params)} do not broadcast. Index each subject's by trial, "
            "as in drift[subject]."
        ) from None
