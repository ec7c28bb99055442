"""Global-Local ABC-MCMC (the paper's Algorithm 1)."""

from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import within
from glabcjax.kernels.base import Info, Kernel
from glabcjax.kernels.foreign import as_kernel
from glabcjax.kernels.metropolis import Move
from glabcjax.kernels.target import Target
from glabcjax.model.model import Model, Point
from glabcjax.pytrees import pytree


@pytree
class GlobalLocal(Kernel):
    global_kernel: Kernel
    local_kernel: Kernel
    gamma: Any

    @property
    def target(self) -> Target:  # type: ignore[override]
        return self.global_kernel.target

    @property
    def cost(self) -> float:
        return sum(share * kernel.cost for share, kernel in self.components())

    def components(self) -> list[tuple[float, Kernel]]:
        gamma = float(self.gamma)
        branches = ((gamma, self.global_kernel), (1 - gamma, self.local_kernel))
        return [(p * q, inner) for p, outer in branches if p > 0 for q, inner in outer.components()]

    def initial_memory(self) -> Any:
        both = self.global_kernel.initial_memory(), self.local_kernel.initial_memory()
        return both if jax.tree.leaves(both) else None

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        coin_key, key = jax.random.split(key)
        heads = jax.random.uniform(coin_key) < self.gamma
        first, second = (None, None) if memory is None else memory

        # Under vmap both branches run; `active` tells each whether its result will be used.
        def global_move() -> tuple[Point, Any, Info]:
            new, learnt, info = self.global_kernel.transition(key, point, first, active & heads)
            return new, None if memory is None else (learnt, second), info

        def local_move() -> tuple[Point, Any, Info]:
            new, learnt, info = self.local_kernel.transition(key, point, second, active & ~heads)
            return new, None if memory is None else (first, learnt), info

        return jax.lax.cond(heads, global_move, local_move)

    def propose(self, key: Array, point: Point, heads: Array) -> Move:
        """For two kernels that each `propose` one move, so that the target is compiled only once.

        Chains that share the coin `heads` run only one branch.
        """
        branches = (kernel.propose for kernel in (self.global_kernel, self.local_kernel))  # type: ignore[attr-defined]
        return jax.lax.cond(heads, *branches, key, point)


def global_local(global_kernel: Kernel, local_kernel: Kernel, gamma: float) -> Kernel:
    """Take a global step with probability `gamma`, and otherwise a local one. Mixtures nest.

    >>> import glabcjax as gl
    >>> model = gl.problems.mixture()
    >>> kernel = global_local(gl.isir(model, batch_size=5), gl.random_walk(model, 0.35), 0.9)
    >>> round(kernel.cost, 2)
    4.6
    """
    first = as_kernel("global_kernel", global_kernel, getattr(local_kernel, "model", None))
    second = as_kernel("local_kernel", local_kernel, first.model)
    if not same_target(first.model, second.model):
        raise ValueError(
            "global_kernel and local_kernel must be built on one model, got "
            f"{first.model} and {second.model}."
        )
    return GlobalLocal(first, second, within("gamma", gamma, 0, 1))


def same_target(first: Model, second: Model) -> bool:
    (left, left_shape) = jax.tree.flatten(first)
    (right, right_shape) = jax.tree.flatten(second)
    if left_shape != right_shape:  # type: ignore[operator]
        return False
    if is_traced((left, right)):
        return True
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in zip(left, right))
