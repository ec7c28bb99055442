"""What the global kernels share: a batch of independent candidates, reduced to one winner.

Each picks a winner from the batch in proportion to weight, and moves to it if the current state's
weight is below a threshold. Neither depends on the state, so `sample` prepares both in bulk, with
these same functions on NumPy arrays.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import namespace
from glabcjax.kernels.base import Info, count, select
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition, with_each
from glabcjax.model.model import Point, Simulation
from glabcjax.proposals.base import Proposal, draw, log_ratio
from glabcjax.pytrees import pytree, static
from glabcjax.simulators.batching import map_rows


def log_weight(target: Target, proposal: Proposal | None, point: Point) -> Array:
    """log(prior K / proposal), from the stored distance: a state is never simulated again."""
    kernel = target.log_kernel(point.distance)
    ratio = log_ratio(proposal, point.unconstrained, point.log_prior)
    return jnp.where(kernel > -jnp.inf, ratio + kernel, -jnp.inf)


def pick_winner(log_weights: Any, uniform: Any) -> tuple[Any, Any]:
    """An index along the first axis, drawn in proportion to weight, and the log total weight."""
    xp = namespace(log_weights)
    top = log_weights.max(axis=0)
    top = xp.where(top > -xp.inf, top, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        running = _running_sum(xp.exp(log_weights - top))
        mark = ((1 - uniform) * running[-1]).astype(running.dtype)
        return (running < mark).sum(axis=0, dtype=np.int32), top + xp.log(running[-1])


def _running_sum(weights: Any) -> Any:
    if namespace(weights) is not np or weights[0].size < 128:
        return weights.cumsum(axis=0)
    for row in range(1, len(weights)):  # the same sums; NumPy's own go down one column at a time
        weights[row] += weights[row - 1]
    return weights


@pytree
class ImportanceKernel(Transition):
    target: Target
    proposal: Proposal | None
    batch_size: int = static()
    is_global = True

    @property
    def cost(self) -> float:
        return self.batch_size

    def log_threshold(self, log_winner: Any, log_total: Any, uniform: Any) -> Any:
        """The chain moves to the winner if its own log weight is below this."""
        raise NotImplementedError

    def decide(
        self, log_current: Any, log_winner: Any, log_total: Any, uniform: Any, memory: Any
    ) -> tuple[Any, Any]:
        """Whether the chain moves to the winner, and its next memory."""
        return log_current < self.log_threshold(log_winner, log_total, uniform), memory

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        return self.resample(key, point, memory, active)[:3]

    def resample(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info, Point]:
        """What `transition` gives, and all the candidates."""
        target = self.target
        size = self.batch_size
        keys = jax.random.split(key, 2 * size + 1)
        pick, accept = jax.random.uniform(keys[-1], (2,), target.space.dtype)

        def candidate(draw_key: Array, simulator_key: Array) -> tuple[Simulation, Array]:
            vector = draw(target.space, self.proposal, draw_key)
            simulation = target.evaluate(simulator_key, vector, active)
            weight = log_weight(target, self.proposal, simulation.point)
            return simulation._replace(summary=None), jnp.where(weight < jnp.inf, weight, -jnp.inf)

        batch, weights = map_rows(candidate, target.simulation_batch, keys[:size], keys[size:-1])
        index, log_total = pick_winner(weights, pick)
        current = log_weight(target, self.proposal, point)
        moved, memory = self.decide(current, weights[index], log_total, accept, memory)
        point = select(moved, jax.tree.map(lambda x: x[index], batch.point), point)
        executed = count(batch.executed)
        failed = count(batch.failed)
        info = Info(moved, jnp.asarray(True), executed, failed, point.distance)
        return point, memory, info, batch.point


def with_proposal(kernel: Transition, proposal: Proposal | None) -> Transition:
    """The kernel with every global move's proposal replaced."""
    return with_each(
        kernel, ImportanceKernel, lambda move: dataclasses.replace(move, proposal=proposal)
    )
