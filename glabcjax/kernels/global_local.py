"""Global-Local ABC-MCMC (the paper's Algorithm 1)."""

from typing import Any

import jax
from jax import Array

from glabcjax.basics.checks import within
from glabcjax.kernels.base import Info, Kernel
from glabcjax.kernels.foreign import as_kernels
from glabcjax.kernels.metropolis import Move
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Point
from glabcjax.pytrees import pytree


@pytree
class GlobalLocal(Transition):
    global_kernel: Transition
    local_kernel: Transition
    gamma: Any

    @property
    def target(self) -> Target:  # type: ignore[override]
        return self.global_kernel.target

    @property
    def cost(self) -> float:
        return self.gamma * self.global_kernel.cost + (1 - self.gamma) * self.local_kernel.cost

    @property
    def is_global(self) -> bool:
        return self.global_kernel.is_global or self.local_kernel.is_global

    def components(self) -> list[tuple[float, Transition]]:
        gamma = float(self.gamma)
        branches = ((gamma, self.global_kernel), (1 - gamma, self.local_kernel))
        return [(p * q, inner) for p, outer in branches if p > 0 for q, inner in outer.components()]

    def moves(self) -> list[Transition]:
        return [move for _, part in self.components() for move in part.moves()]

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
    first, second = as_kernels({"global_kernel": global_kernel, "local_kernel": local_kernel})
    return GlobalLocal(first, second, within("gamma", gamma, 0, 1))
