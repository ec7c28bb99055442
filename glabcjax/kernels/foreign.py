"""Lets a user's own object with `init` and `step` stand wherever a kernel does."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from glabcjax.kernels.base import Info, Kernel, to_state
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import Closure, pytree, static


@pytree
class Foreign(Kernel):
    target: Model
    call: Closure
    declared_cost: float = static()

    @property
    def cost(self) -> float:
        return self.declared_cost

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        state, info = self.call(key, to_state(self.model, point, memory))
        flags = (jnp.asarray(flag, bool) for flag in (info.moved, info.is_global))
        counts = (jnp.asarray(n, jnp.int32) for n in (info.num_simulations, info.num_failed))
        return state.point, memory, Info._make((*flags, *counts, state.distance))


def as_kernel(name: str, kernel: Any, model: Model | None) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    model = getattr(kernel, "model", model)
    if not callable(getattr(kernel, "step", None)) or model is None:
        raise TypeError(
            f"{name} must be a kernel, such as glabcjax.random_walk(model, 0.1), or an object "
            f"with `model` and step(key, state); got {type(kernel).__name__}."
        )
    return Foreign(model, Closure.of(kernel.step), getattr(kernel, "cost", 1))
