"""`Simulated`: any simulator as the distribution of a NumPyro site."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.weights.state_space import StateSpace
from glabcjax.pytrees import Closure, Constant


class OverReals(Distribution):
    """Of arrays of real numbers, in any event shape."""

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        if not self.event_dim:
            return constraints.real
        return constraints.independent(constraints.real, self.event_dim)


class Simulated(OverReals):
    """Puts any simulator at an observed site of a NumPyro model.

    `numpyro.sample("y", Simulated(simulator, params), obs=y)` draws `simulator(key, params)`,
    which must return one array.

    With `per_trial`, the simulator makes one element of the enclosing plates. The arrays in
    `params` broadcast over the plates, and the simulator gets one number of each. `infer` then
    learns that one small likelihood, however many parameters the model has.

    The simulator may be a `state_space`, whose data have the axes of the plates and then one for
    time. Under plates `params` broadcast likewise, and each member has a filter of its own.
    """

    # NumPyro's `scan` stacks a distribution's arrays, and reads the new batch shape off these.
    arg_constraints = {"places": constraints.real}  # noqa: RUF012
    pytree_data_fields = ("params", "simulator", "places")
    pytree_aux_fields = ("per_trial", "rank", "steps")

    def __init__(
        self,
        simulator: Callable[[Array, Any], Array] | StateSpace,
        params: Any,
        per_trial: bool = False,
    ) -> None:
        self.steps = None
        if isinstance(simulator, StateSpace):
            self.steps = Constant(simulator)
            simulator = lambda key, params: jnp.zeros(())  # noqa: E731
            per_trial = False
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
        self.places = np.zeros(batch_shape, bool)
        self.rank = len(batch_shape)
        super().__init__(batch_shape, event_shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array, params: PyTree) -> Array:
            return jnp.asarray(self.simulator(key, params))

        if self.steps:
            raise ValueError(
                "A state_space takes its length from the data, so Simulated can draw one only at "
                "an observed site of a model that glabcjax.from_numpyro is given."
            )
        if len(self.batch_shape) > self.rank:
            return self._sample_steps(key, sample_shape)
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

    def _sample_steps(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        """Once it has been stacked along a first axis."""
        steps = copy.copy(self)
        steps._batch_shape = self.batch_shape[1:]
        draw = jax.vmap(lambda key, own: own.sample(key, sample_shape), out_axes=len(sample_shape))
        return draw(jax.random.split(key, self.batch_shape[0]), steps)


def _common_shape(params: PyTree) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(params)))
    except ValueError:
        raise ValueError(
            f"With per_trial, params hold one number a trial, or one for all. Their shapes "
            f"{jax.tree.map(jnp.shape, params)} do not broadcast. Index each subject's by trial, "
            "as in drift[subject]."
        ) from None
