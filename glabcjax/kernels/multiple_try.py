"""Independent multiple-try Metropolis, and independence Metropolis as its one-try case."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import namespace
from glabcjax.basics.checks import whole
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.kernels.metropolis import Move
from glabcjax.kernels.parts.noise import step_noise
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import as_proposal, draw
from glabcjax.pytrees import pytree


@pytree
class MultipleTry(ImportanceKernel):
    def log_threshold(self, log_winner: Any, log_total: Any, uniform: Any) -> Any:
        return multiple_try_threshold(log_winner, log_total, uniform)

    def propose(self, key: Array, point: Point) -> Move:
        """With one try it is independence Metropolis, whose move is decided as a local one is."""
        assert self.batch_size == 1 and self.proposal is not None
        _, uniform, draw_key = step_noise(key, self.target.space)
        vector = draw(self.target.space, self.proposal, draw_key)
        here, there = jax.vmap(self.proposal.log_prob)(jnp.stack([point.unconstrained, vector]))
        return Move(vector, here - there, uniform, jax.random.fold_in(draw_key, 1))


@pytree
class PersistentMultipleTry(MultipleTry):
    """Multiple-try that keeps its acceptance uniform from step to step, after Neal (2020).

    It moves as often, but at more even intervals, which lowers the autocorrelation. The uniform is
    the chain's memory, and negative until the first step draws it.
    """

    def initial_memory(self) -> Any:
        return np.array(-1, self.target.space.dtype)

    def decide(
        self, log_current: Any, log_winner: Any, log_total: Any, uniform: Any, memory: Any
    ) -> tuple[Any, Any]:
        if memory is None:  # a state that another kernel made
            return super().decide(log_current, log_winner, log_total, uniform, memory)
        kept = jnp.where(memory < 0, uniform, memory)
        return accept_persistently(log_current, *weigh_batch(log_winner, log_total), kept)


def weigh_batch(log_winner: Array, log_total: Array) -> tuple[Array, Array]:
    """The log total weight and the losers' share of it; 0 and inf for a batch with no weight."""
    empty = log_total == -jnp.inf
    share = jnp.maximum(1 - jnp.exp(log_winner - log_total), 0)
    return jnp.where(empty, 0, log_total), jnp.where(empty, jnp.inf, share)


def accept_persistently(
    log_current: Array, log_total: Array, losers: Array, uniform: Array
) -> tuple[Array, Array]:
    """Whether the chain moves, and its uniform afterwards.

    Lay the current state and the winner on a circle, as arcs of length 1 and the Metropolis ratio.
    The uniform is a place on the current arc. Turning the circle by the shorter length keeps the
    place uniform, and carries it to the other arc with the Metropolis probability.
    """
    inverse = losers + jnp.exp(log_current - log_total)  # of the ratio
    scaled = uniform * inverse
    shorter = jnp.where(scaled < 1, scaled, jnp.maximum(uniform - 1 / inverse, 0))
    after = jnp.where(inverse <= 1, 1 - inverse + scaled, shorter)
    return (inverse <= 1) | (scaled < 1), after


def multiple_try_threshold(log_winner: Any, log_total: Any, uniform: Any) -> Any:
    # Accept with probability min(1, total / (total - winner + current)): for a uniform v,
    # when current < winner + total v / (1 - v). This form has no subtraction to lose digits.
    xp = namespace(log_total)
    with np.errstate(divide="ignore", invalid="ignore"):
        spare = xp.exp(log_winner - log_total) + uniform / (1 - uniform)
        return xp.where(log_total > -xp.inf, log_total + xp.log(spare), -xp.inf)


def multiple_try(model: Model, proposal: Any = None, *, batch_size: int) -> Kernel:
    """Pick one of `batch_size` candidates by weight, then accept or reject it.

    It costs what `isir` does and moves at least as often. `proposal` is as for `isir`.
    """
    require_model(model)
    return MultipleTry(model, as_proposal(model.space, proposal), whole("batch_size", batch_size))


def independent(model: Model, proposal: Any = None) -> Kernel:
    """Independence Metropolis: one candidate a step. `proposal` is as for `isir`."""
    return multiple_try(model, proposal, batch_size=1)
