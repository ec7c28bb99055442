"""ABC-Ai-SIR (the paper's Algorithm 3) as a pure kernel: one chain that adapts for ever."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.adaptation.tolerance import count_alive, from_zero
from glabcjax.basics import checks
from glabcjax.kernels.base import Info, Kernel, require_model, select
from glabcjax.kernels.isir import Isir
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.model.weightings import log_kernel
from glabcjax.proposals.base import log_ratio
from glabcjax.proposals.families import PRIOR_SHARE, Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.kde import smooth
from glabcjax.pytrees import pytree, static


class Memory(NamedTuple):
    kde: Gaussians
    prior_share: Any  # 1 until the first refit
    tolerance: Any
    collected: Point  # shaped (interval, batch_size, ...)
    count: Any


@pytree
class AdaptiveIsir(Transition):
    target: Model
    alpha: Any
    final_tolerance: Any
    batch_size: int = static()
    interval: int = static()
    is_global = True

    @property
    def cost(self) -> float:
        return self.batch_size

    def initial_memory(self) -> Memory:
        size = self.model.space.size
        real = self.model.space.dtype
        total = self.interval * self.batch_size
        zeros = np.zeros((self.interval, self.batch_size))
        kde = Gaussians.of(np.ones(total), np.zeros((total, size)), np.eye(size)[None])
        collected = Point(
            *(a.astype(real) for a in (zeros[..., None] * np.ones(size), zeros, zeros))
        )
        return Memory(kde, real.type(1), real.type(np.inf), collected, np.int32(0))

    def transition(
        self, key: Array, point: Point, memory: Memory, active: Any
    ) -> tuple[Point, Any, Info]:
        isir = Isir(self.model, self._proposal(memory), self.batch_size)
        point, _, info, batch = isir.resample(key, point, None, active)
        collected = jax.tree.map(lambda a, b: a.at[memory.count].set(b), memory.collected, batch)
        memory = memory._replace(collected=collected, count=(memory.count + 1) % self.interval)
        return point, jax.lax.cond(memory.count == 0, self._refit, lambda m: m, memory), info

    def _proposal(self, memory: Memory) -> Defensive:
        return Defensive(self.model.space, memory.kde, memory.prior_share)

    def _refit(self, memory: Memory) -> Memory:
        model = self.model
        size = self.model.space.size
        vectors, log_priors, distances = (a.reshape(-1, *a.shape[2:]) for a in memory.collected)
        final = model.width if self.final_tolerance is None else self.final_tolerance
        excess = from_zero(model, distances)
        tolerance = count_alive(excess, memory.tolerance, self.alpha, final, 4 * (size + 1))
        ratios = jax.vmap(log_ratio, (None, 0, 0))(self._proposal(memory), vectors, log_priors)
        weights = jax.nn.softmax(ratios + log_kernel(model.weighting, distances, tolerance))
        kde = smooth(jnp.where(weights[:, None] > 0, vectors, 0), weights)
        sound = (1 / (weights**2).sum() >= size + 2) & jnp.isfinite(kde.inverses).all()
        share = jnp.full_like(memory.prior_share, PRIOR_SHARE)
        return select(sound, Memory(kde, share, tolerance, *memory[3:]), memory)


def adaptive_isir(
    model: Model,
    *,
    batch_size: int,
    interval: int = 50,
    alpha: float = 0.8,
    final_tolerance: float | None = None,
) -> Kernel:
    """i-SIR that refits a weighted KDE to its own candidates every `interval` steps.

    What it has learnt is in `state.memory`, so `step` stays pure. Each chain learns alone and for
    ever, and is only approximately invariant. `sample(adaptation=...)` pools chains and freezes.
    """
    require_model(model)
    if final_tolerance is not None:
        final_tolerance = checks.within("final_tolerance", final_tolerance, 0, np.inf)
    sizes = checks.whole("batch_size", batch_size), checks.whole("interval", interval)
    return AdaptiveIsir(model, checks.within("alpha", alpha, 0, 1), final_tolerance, *sizes)
