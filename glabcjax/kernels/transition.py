"""The package's own kernels: pytrees that move a point in unconstrained coordinates."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.checks import as_key
from glabcjax.basics.modes import lenient
from glabcjax.kernels.base import (
    Info,
    Kernel,
    State,
    by_particle,
    require_resolved,
    select,
    to_point,
)
from glabcjax.kernels.parts.positions import as_position, typed
from glabcjax.kernels.target import Target
from glabcjax.model.model import Model, Point

T = TypeVar("T")
K = TypeVar("K", bound="Transition")


class Transition(Kernel):
    """Leaves its `target` invariant. A subclass writes `transition`, which `sample` calls too."""

    target: Target

    @property
    def model(self) -> Model:
        """The target, where that is an ABC model."""
        if not isinstance(self.target, Model):
            raise AttributeError("This kernel's target is a log density, so it has no model.")
        return self.target

    @lenient()
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        target = self._resolved_target()
        if not isinstance(state, State):
            raise TypeError(f"state must come from a kernel's init or step, got {state!r:.80}.")
        position = as_position("state.position", target.space, state.position)
        state = State(position, *state[1:])
        own = self.initial_memory()
        kernel = self if target is self.target else with_targets(self)
        if state.memory is None or _layout(state.memory) == _layout(own):
            return target.call(_step, kernel, as_key(key), state)
        new, info = target.call(_step, kernel, as_key(key), state._replace(memory=own))
        return new._replace(memory=state.memory), info  # it is another kernel's

    def components(self) -> list[tuple[float, "Transition"]]:
        """The kernels that this one chooses among, each with its probability."""
        return [(1.0, self)]

    def moves(self) -> list["Transition"]:
        """The plain kernels inside this one, however they are combined."""
        return [self]

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        """The step itself. Where `active` is false the result is discarded, so that a
        simulator that can be skipped is."""
        raise NotImplementedError

    def _resolved_target(self) -> Target:
        if not isinstance(self.target, Model):
            return self.target
        require_resolved(self.target)
        return self.target.as_target()


def with_each(kernel: Transition, kind: type[T], change: Callable[[T], T]) -> Transition:
    """The kernel with each of its outermost parts of this kind changed."""

    def is_kind(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(
        lambda node: change(node) if is_kind(node) else node, kernel, is_leaf=is_kind
    )


def with_targets(kernel: K) -> K:
    """On an exact model whose particles nobody has chosen, it takes the usual number."""
    return cast(K, with_each(kernel, Model, Model.as_target))


def _layout(memory: Any) -> Any:
    return jax.tree.structure(memory), [jnp.shape(leaf) for leaf in jax.tree.leaves(memory)]


@jax.jit
def _step(kernel: Transition, key: Array, state: State) -> tuple[State, Info]:
    space = kernel.target.space
    start = to_point(kernel.target, key, state)
    point, memory, info = kernel.transition(key, start, state.memory, True)
    stayed = jnp.array_equal(point.unconstrained, start.unconstrained, equal_nan=True)
    decoded = space.decode(point.unconstrained).position
    position = select(stayed, typed(space, state.position), decoded)
    return State(position, *point, memory), by_particle(kernel.target, info)
