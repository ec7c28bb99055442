"""Delayed acceptance (Christen and Fox 2005), with several moves on the surrogate (Liu 2001).

Let f be the prior times the surrogate. Repeating a move that is reversible for f gives a proposal
with q(θ | θ') / q(θ' | θ) = f(θ) / f(θ'). So one simulation at its end, and the usual accept step,
keep the ABC posterior invariant, whatever f is. Simulating once for several moves also leaves no
lane of a batch idle, which a JAX simulator could not skip.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.kernels.base import Info, Kernel, select
from glabcjax.kernels.cycle import Cycle
from glabcjax.kernels.foreign import as_kernel
from glabcjax.kernels.gibbs import Gibbs
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.kernels.mala import Mala
from glabcjax.kernels.metropolis import Metropolis, Move, accept_or_stay
from glabcjax.kernels.parts.surrogate import Surrogate
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.target import Target
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Point, Simulation
from glabcjax.model.space import Space
from glabcjax.pytrees import pytree, static

T = TypeVar("T")

# Where the surrogate is far too low, a long walk on it ends in a certain rejection. So some steps
# take a short one.
SHORT_SHARE = 0.25
SHORTER = 8


@pytree
class Screen:
    """The target prior × surrogate. A point's distance is minus the log of the surrogate."""

    space: Space
    surrogate: Surrogate
    level: Array  # taken off that log, so that a large one costs the accept steps no digits
    simulation_batch = 256

    def evaluate(self, key: Array, vector: Array, active: Array | bool = True) -> Simulation:
        log_prior = self.log_prior(vector)
        distance = (self.level - self.surrogate.floored(vector)).astype(self.space.dtype)
        point = Point(vector, log_prior, jnp.where(log_prior > -jnp.inf, distance, jnp.inf))
        no = jnp.asarray(False)
        return Simulation(point, vector[:0], executed=no, failed=no)

    def log_prior(self, vector: Array) -> Array:
        return self.space.decode(vector).log_prior

    def log_kernel(self, distance: Array) -> Array:
        return -distance

    def highest_log_weight(self, vector: Array) -> float:
        return jnp.inf

    def call(self, fn: Callable[..., T], *args: object) -> T:
        return fn(*args)


@pytree
class Screened(Transition):
    kernel: Transition  # reversible
    surrogate: Surrogate
    num_steps: int = static()

    @property
    def target(self) -> Target:  # type: ignore[override]
        return self.kernel.target

    @property
    def is_global(self) -> bool:
        return self.kernel.is_global

    def moves(self) -> list[Transition]:
        return [self.kernel]

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        level = self.surrogate.floored(point.unconstrained)
        screen = Screen(self.target.space, self.surrogate, level)
        on_screen = dataclasses.replace(self.kernel, target=screen)  # type: ignore[type-var]
        keys = jax.random.split(key, self.num_steps + 2)

        uniform, coin = jax.random.uniform(keys[0], (2,), screen.space.dtype)
        length = jnp.where(coin < SHORT_SHARE, math.ceil(self.num_steps / SHORTER), self.num_steps)

        def step(index: Array, here: Point) -> Point:
            new, _, _ = on_screen.transition(keys[2 + index], here, None, True)
            return select(index < length, new, here)

        start = point._replace(distance=jnp.zeros_like(point.distance))
        end = jax.lax.fori_loop(0, self.num_steps, step, start)
        has_passed = jnp.any(end.unconstrained != start.unconstrained)
        log_ratio = (start.log_prior - end.log_prior) + (end.distance - start.distance)
        move = Move(end.unconstrained, log_ratio, uniform, keys[1])
        point, info = accept_or_stay(self.target, point, move, active & has_passed)
        return point, memory, info._replace(is_global=jnp.asarray(self.is_global))


@lenient()
def early_rejection(
    kernel: Kernel, likelihood: Any, *, num_proposals: int = 32, power: float | None = None
) -> Kernel:
    """Try a kernel's proposals on a learned likelihood, and simulate only where that leads.

    The target stays the same, however wrong the likelihood is. Each move inside `kernel` then takes
    at most one simulation.

    Args:
        likelihood: a `Likelihood`, or a JAX function from a position to a log likelihood.
        num_proposals: how many are tried for each simulation. With 1, a host simulator is called
            only for those that pass. A JAX simulator runs in every step, so it needs more.
        power: the likelihood is raised to this. By default a `Likelihood` is widened to suit the
            model's epsilon, and a function is not. Either is given a floor.
    """
    inner = as_kernel("kernel", kernel, None)
    num_proposals = checks.whole("num_proposals", num_proposals)
    if power is not None:
        power = checks.within("power", power, 0, 1e3, strict=True)
    surrogate = Surrogate.of("likelihood", likelihood, inner.model, power, is_cautious=True)
    return _screened(inner, surrogate, num_proposals)


def _screened(kernel: Transition, surrogate: Surrogate, num_proposals: int) -> Transition:
    """Each plain move is screened by itself, since a cycle is not reversible."""

    def screen(part: Transition) -> Transition:
        return _screened(part, surrogate, num_proposals)

    if isinstance(kernel, Cycle):
        return Cycle(tuple(map(screen, kernel.kernels)))
    if isinstance(kernel, GlobalLocal):
        return GlobalLocal(screen(kernel.global_kernel), screen(kernel.local_kernel), kernel.gamma)
    if isinstance(kernel, Gibbs | Screened):
        return kernel
    if isinstance(kernel, RandomWalk | Metropolis | ImportanceKernel) or (
        isinstance(kernel, Mala) and kernel.surrogate is not None
    ):
        return Screened(kernel, surrogate, max(1, num_proposals // int(kernel.cost)))
    raise TypeError(
        "early_rejection screens moves that simulate only to decide: random_walk, metropolis, "
        "independent, isir, multiple_try, and mala with gradient=likelihood. Screen those, and "
        "join any other kernel to them with cycle or global_local."
    )
