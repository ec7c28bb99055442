"""Lets a user's own kernel stand wherever a built-in one does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import within
from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import fingerprint, trace_function
from glabcjax.kernels.base import CONTRACT, Info, State, to_point, to_state
from glabcjax.kernels.parts.positions import as_position
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import Closure, pytree, static


@pytree
class Foreign(Transition):
    target: Model
    call: Closure
    first_memory: Any
    declared_cost: float = static()
    declared_global: bool = static()
    trace: bytes = static()  # of what `call` computed when the kernel was taken in

    @property
    def cost(self) -> float:
        return self.declared_cost

    @property
    def is_global(self) -> bool:
        return self.declared_global

    def initial_memory(self) -> Any:
        return self.first_memory

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        state, info = _checked_step(self.call, key, to_state(self.model, point, memory))
        position = as_position("The position that step returns", self.model.space, state.position)
        point = to_point(self.model, key, State(position, *state[1:]))
        each = max(self.model.num_particles, 1)
        weights, failed = (-(-n // each) for n in (info.num_simulations, info.num_failed))
        info = info._replace(num_simulations=weights, num_failed=failed, distance=point.distance)
        return point, state.memory, info


def as_kernel(name: str, kernel: Any, model: Model | None) -> Transition:
    """`model` serves an object that has none."""
    if isinstance(kernel, Transition):
        return kernel
    model = getattr(kernel, "model", model)
    if not callable(getattr(kernel, "step", None)) or not isinstance(model, Model):
        raise TypeError(
            f"{name} must be a kernel, such as glabcjax.random_walk(model, 0.1); got "
            f"{type(kernel).__name__}. {CONTRACT}"
        )
    memory = jax.tree.map(jnp.asarray, getattr(kernel, "initial_memory", lambda: None)())
    cost = getattr(kernel, "cost", 1)
    within(f"{name}.cost", cost, 0, 2**31)
    trace = _trace_step(name, kernel.step, model, memory)
    is_global = bool(getattr(kernel, "is_global", False))
    return Foreign(model, Closure.of(kernel.step), memory, cost, is_global, trace)


def as_kernels(kernels: dict[str, Any]) -> Sequence[Transition]:
    """Named arguments, which must share one model."""
    models = (getattr(kernel, "model", None) for kernel in kernels.values())
    model = next((own for own in models if own is not None), None)
    parts = [as_kernel(name, kernel, model) for name, kernel in kernels.items()]
    for part in parts[1:]:
        if not same_target(parts[0].model, part.model):
            raise ValueError(
                f"{' and '.join(kernels)} must be built on one model, got {parts[0].model} and "
                f"{part.model}."
            )
    return parts


def has_own_step(kernel: Transition | None) -> bool:
    """Whether the user wrote any of its moves, which then holds a model that cannot be changed."""
    return kernel is not None and any(isinstance(move, Foreign) for move in kernel.moves())


def same_target(first: Model, second: Model) -> bool:
    (left, left_shape) = jax.tree.flatten(first)
    (right, right_shape) = jax.tree.flatten(second)
    if left_shape != right_shape:  # type: ignore[operator]
        return False
    if is_traced((left, right)):
        return True
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in zip(left, right))


@lenient()
def _trace_step(name: str, step: Callable[..., Any], model: Model, memory: Any) -> bytes:
    """Try one step on shapes alone, so that a fault shows before anything is simulated."""
    number = np.zeros((), model.space.dtype)
    point = Point(np.zeros(model.space.size, model.space.dtype), number, number)
    state = jax.eval_shape(to_state, model, point, memory)
    key = jax.eval_shape(jax.random.key, 0)
    try:
        return fingerprint(trace_function(f"{name}.step", step, key, state, wrapper=_checked_step))
    except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError) as error:
        reason = str(error).removesuffix(CONTRACT).partition("\n")[0].rstrip(". ")
        kind = ValueError if type(error) is ValueError else TypeError
        raise kind(f"{name}.step failed on a chain's state: {reason}. {CONTRACT}") from error


def _checked_step(step: Callable[..., Any], key: Array, state: State) -> tuple[State, Info]:
    new, info = step(key, state)
    if not isinstance(new, State):
        raise TypeError(f"it returned a state of type {type(new).__name__}")
    if jax.tree.map(jnp.shape, new.memory) != jax.tree.map(jnp.shape, state.memory):
        raise TypeError("it returned a memory unlike that of initial_memory()")
    memory = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new.memory, state.memory)
    flags = (jnp.asarray(flag, bool) for flag in (info.moved, info.is_global))
    counts = (jnp.asarray(n, jnp.int32) for n in (info.num_simulations, info.num_failed))
    return new._replace(memory=memory), Info._make((*flags, *counts, new.distance))
