"""Training with early stopping, on data that fit in one compiled call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

CHECKS = 40  # of the held-out loss in one training


@functools.partial(jax.jit, static_argnames=("loss", "steps", "batch"))
def train(
    loss: Callable[[Any, Any], Array],
    start: Any,
    rows: Any,
    held_out: Any,
    key: Array,
    *,
    steps: int,
    batch: int = 256,
    rate: float = 5e-3,
) -> Any:
    """Minimise `loss(parameters, rows)` by Adam, and return what did best on `held_out`."""
    import optax

    schedule = optax.cosine_decay_schedule(1.0, steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(5.0), optax.adamw(lambda n: rate * schedule(n), weight_decay=0.02)
    )

    def step(carry: Any, index: Array) -> Any:
        parameters, average, state = carry
        gradient = jax.grad(loss)(parameters, jax.tree.map(lambda column: column[index], rows))
        updates, state = optimiser.update(gradient, state, parameters)
        parameters = optax.apply_updates(parameters, updates)
        # A running average removes the noise of single steps.
        return (
            parameters,
            optax.incremental_update(parameters, average, CHECKS / steps),
            state,
        ), None

    def epoch(carry: Any, indices: Array) -> Any:
        carry = jax.lax.scan(step, carry, indices)[0]
        return carry, (carry[1], loss(carry[1], held_out))

    count = len(jax.tree.leaves(rows)[0])
    indices = jax.random.randint(key, (CHECKS, steps // CHECKS, batch), 0, count)
    _, (history, losses) = jax.lax.scan(epoch, (start, start, optimiser.init(start)), indices)
    return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(losses)], history)
