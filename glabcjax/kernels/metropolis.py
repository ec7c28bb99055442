"""ABC Metropolis-Hastings: the accept step of all local kernels, and a user's own proposal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.internals.tracing import fingerprint, trace_function
from glabcjax.kernels.base import Info, Kernel, count, require_model, select
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import Closure, pytree, static


def accept_or_stay(
    model: Model,
    simulator_key: Array,
    uniform: Array,
    point: Point,
    proposed: Array,
    log_proposal_ratio: Any,
    active: Any,
) -> tuple[Point, Info]:
    """Simulate at `proposed` and decide. The ratio is q(current | new) / q(new | current)."""
    log_ratio = model.space.decode(proposed).log_prior - point.log_prior + log_proposal_ratio
    needed = jnp.log(uniform) - log_ratio
    current = model.log_kernel(point.distance)
    # K is at most 1, so the uniform draw may rule the move out before any simulation.
    simulation = model.evaluate(simulator_key, proposed, active & (needed < -current))
    moved = needed < model.log_kernel(simulation.point.distance) - current  # NaN rejects
    point = select(moved, simulation.point, point)
    executed, failed = count(simulation.executed), count(simulation.failed)
    return point, Info(moved, jnp.asarray(False), executed, failed, point.distance)


@pytree
class Metropolis(Kernel):
    model: Model
    propose: Closure
    trace: Any = static(default=None)  # what `propose` computed when the kernel was built

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        space = self.model.space
        propose_key, cell_key, simulator_key, accept_key = jax.random.split(key, 4)
        here = space.decode(point.unconstrained)
        answer = self.propose(propose_key, here.position)
        position, log_ratio = answer if isinstance(answer, tuple) else (answer, 0.0)
        space.check_position("The position that propose returns", position)
        proposed = space.encode(position, cell_key)
        # The user's density is over the named parameters; the target's is over the vector.
        log_ratio = jnp.sum(log_ratio) + here.log_jacobian - space.decode(proposed).log_jacobian
        uniform = jax.random.uniform(accept_key, dtype=space.dtype)
        point, info = accept_or_stay(
            self.model, simulator_key, uniform, point, proposed, log_ratio, active
        )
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
