"""Kernels in turn."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.kernels.base import Info, Kernel
from glabcjax.kernels.foreign import as_kernels
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Point
from glabcjax.pytrees import pytree

MOST_BRANCHES = 16  # under `sample`, which compiles each


@pytree
class Cycle(Transition):
    kernels: tuple[Transition, ...]

    @property
    def target(self) -> Target:  # type: ignore[override]
        return self.kernels[0].target

    @property
    def cost(self) -> float:
        return sum(kernel.cost for kernel in self.kernels)

    @property
    def is_global(self) -> bool:
        return any(kernel.is_global for kernel in self.kernels)

    def components(self) -> list[tuple[float, Transition]]:
        """A cycle of mixtures is a mixture of cycles, whose coins the chains can share."""
        branches: list[tuple[float, tuple[Transition, ...]]] = [(1.0, ())]
        for kernel in self.kernels:
            parts = kernel.components()
            if len(branches) * len(parts) > MOST_BRANCHES:
                raise ValueError(
                    f"The mixtures in this cycle can fall in over {MOST_BRANCHES} ways, which is "
                    "more than sample takes. Mix cycles instead, as in global_local(cycle(...), "
                    "cycle(...), gamma)."
                )
            branches = [(p * q, (*before, part)) for p, before in branches for q, part in parts]
        return [(share, Cycle(kernels)) for share, kernels in branches]

    def moves(self) -> list[Transition]:
        return [move for kernel in self.kernels for move in kernel.moves()]

    def initial_memory(self) -> Any:
        memories = tuple(kernel.initial_memory() for kernel in self.kernels)
        return memories if jax.tree.leaves(memories) else None

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        keys = jax.random.split(key, len(self.kernels))
        memories = []
        infos = []
        for index, kernel in enumerate(self.kernels):
            own = None if memory is None else memory[index]
            point, own, info = kernel.transition(keys[index], point, own, active)
            memories.append(own)
            infos.append(info)
        return point, None if memory is None else tuple(memories), functools.reduce(_join, infos)


def _join(first: Info, second: Info) -> Info:
    return Info(
        moved=jnp.logical_or(first.moved, second.moved),
        is_global=jnp.logical_or(first.is_global, second.is_global),
        num_simulations=first.num_simulations + second.num_simulations,
        num_failed=first.num_failed + second.num_failed,
        distance=second.distance,
    )


def cycle(*kernels: Kernel) -> Kernel:
    """Take one step of each kernel in turn. Cycles and mixtures nest in each other.

    >>> import glabcjax as gl
    >>> model = gl.problems.influenza()
    >>> cycle(*(gl.random_walk(model, 0.1, only=name) for name in ("beta", "gamma"))).cost
    2
    """
    if not kernels:
        raise ValueError("cycle needs at least one kernel.")
    named = {f"kernel {place}": kernel for place, kernel in enumerate(kernels, 1)}
    return Cycle(tuple(as_kernels(named)))
