"""ABC Metropolis-Hastings: the accept step of all local kernels, and a user's own proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.internals.tracing import fingerprint, trace_function
from glabcjax.kernels.base import Info, Kernel, count, require_model, select
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import Closure, pytree, static


class Move(NamedTuple):
    """One proposed vector, and the randomness that deciding on it takes."""

    vector: Array
    log_ratio: Array  # log q(current | new) - log q(new | current)
    uniform: Array
    simulator_key: Array


def accept(target: Target, point: Point, move: Move, new: Point) -> tuple[Point, Array]:
    """The next point, once the move has been weighed, and whether that is the new one."""
    moved = _passes(target, point, move, new.log_prior, target.log_kernel(new.distance))
    return select(moved, new, point), moved


def accept_or_stay(target: Target, point: Point, move: Move, active: Any) -> tuple[Point, Info]:
    """Weigh the move and decide. The uniform may rule it out before any simulation."""
    is_possible = _passes(target, point, move, target.highest_log_weight(move.vector), 0.0)
    simulation = target.evaluate(move.simulator_key, move.vector, active & is_possible)
    point, moved = accept(target, point, move, simulation.point)
    executed = count(simulation.executed)
    failed = count(simulation.failed)
    return point, Info(moved, jnp.asarray(False), executed, failed, point.distance)


def _passes(
    target: Target, point: Point, move: Move, log_prior: Array | float, log_kernel: Array | float
) -> Array:
    gain = (log_prior - point.log_prior) + (log_kernel - target.log_kernel(point.distance))
    return jnp.log(move.uniform) < gain + move.log_ratio  # NaN rejects


@pytree
class Metropolis(Transition):
    target: Target
    propose: Closure
    trace: Any = static(default=None)  # what `propose` computed when the kernel was built

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        space = self.target.space
        propose_key, cell_key, simulator_key, accept_key = jax.random.split(key, 4)
        here = space.decode(point.unconstrained)
        answer = self.propose(propose_key, here.position)
        position, log_ratio = answer if isinstance(answer, tuple) else (answer, 0.0)
        space.check_position("The position that propose returns", position)
        proposed = space.encode(position, cell_key)
        # The user's density is over the named parameters; the target's is over the vector.
        log_ratio = jnp.sum(log_ratio) + here.log_jacobian - space.decode(proposed).log_jacobian
        uniform = jax.random.uniform(accept_key, dtype=space.dtype)
        move = Move(proposed, log_ratio, uniform, simulator_key)
        point, info = accept_or_stay(self.target, point, move, active)
        return point, memory, info


def metropolis(model: Model, propose: Callable[..., Any]) -> Kernel:
    """ABC Metropolis-Hastings with your own proposal, over the parameters as you named them.

    `propose(key, position)` returns the new position if the proposal is symmetric, and otherwise
    `(new_position, log q(position | new_position) - log q(new_position | position))`.
    A position outside the prior's support is rejected.
    """
    require_model(model)
    if not callable(propose):
        raise TypeError(f"propose must be a function (key, position), got {propose!r:.80}.")
    position = {site.name: model.space.example[site.name] for site in model.space.sites}
    traced = trace_function("propose", propose, jax.eval_shape(jax.random.key, 0), position)
    return Metropolis(model, Closure.of(propose), fingerprint(traced))
