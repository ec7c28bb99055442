"""What makes an exact answer possible: a weight whose mean is the likelihood."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from glabcjax.model.space import Position


class Path(NamedTuple):
    """One draw of all that is hidden. Weighed by `log_weight`, it is a draw given the data."""

    log_weight: Array
    states: Any  # with a row for each of the data's; None if the model has none
    filled: Any  # the data, with no gaps


class Predicted(NamedTuple):
    """For each value, or each vector that is drawn as one. A gap has the log density 0."""

    in_turn: Any  # its log density given every value before it; these sum to the log weight
    alone: Any  # given only the rows before
    replicates: Any  # that of draws in its place, along a first axis
    survivors: Any  # a filter's effective particles, after its row; NaN where there is no filter


class Weight(Protocol):
    """A pytree. `observed` is in the form that the model holds, with NaN in its gaps."""

    @property
    def usual_particles(self) -> int:
        """The simulations of one estimate, where none are asked for."""

    @property
    def fewest_particles(self) -> int:
        """That a search begins with."""

    @property
    def most_particles(self) -> int:
        """Past which an answer is better learnt."""

    @property
    def is_random(self) -> bool:
        """If not, the weight is the likelihood itself, and takes one simulation."""

    @property
    def has_states(self) -> bool:
        """Whether it filters a `state_space`."""

    def log_weight(self, key: Array, params: Position, observed: Any, num_particles: int) -> Array:
        """The log of an unbiased estimate. It is NaN if the one simulation failed."""

    def for_data(self, observed: Any) -> "Weight | None":
        """The same for data of this shape with other gaps. If it has none, None or an error."""

    def nanoseconds(self) -> float:
        """The rough time of one particle, read from the program."""

    def path(self, key: Array, params: Position, observed: Any, num_particles: int) -> Path: ...

    def predicted(
        self, key: Array, params: Position, observed: Any, num_particles: int, replicates: Any
    ) -> Predicted:
        """`replicates` are simulated data sets. A filter draws as many of its own, row by row."""


def unless_failed(log_weight: Array) -> Array:
    """A failed simulation has no weight."""
    return jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)


def log_mean_exp(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean weight, and the weights over the largest: all 1 if none is positive."""
    log_weights = unless_failed(log_weights)
    top = log_weights.max()
    is_alive = top > -jnp.inf
    weights = jnp.where(is_alive, jnp.exp(log_weights - jnp.where(is_alive, top, 0)), 1)
    return top + jnp.log(weights.mean()), weights
