"""Global and local moves for a population of chains on a learned posterior."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.streams import wrap
from glabcjax.internals.programs import program
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.metropolis import Move, accept
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.target import LogDensity
from glabcjax.learning.sampling.hamiltonian import trajectories
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.truncation import blank_mixture
from glabcjax.model.model import Point
from glabcjax.proposals.mixture import mean_covariance
from glabcjax.proposals.tailed import Tailed
from glabcjax.runtime.deadline import Deadline

MOST_SWEEPS = 8  # of a global and a local move, between two stages or two draws
EASY_JUMPS = 0.5  # a global acceptance beyond which one local move will do for all sweeps
WALK_ACCEPTANCE = 0.3
WALK_DECADES = (-0.7, 0.3)  # a random walk's step varies tenfold, to reach into funnels
LEAP_ACCEPTANCE = 0.75
LEAP_DECADES = (-0.4, 0.1)
TRAJECTORY = 2.0  # in the target's spreads: at its usual size, a quarter of an orbit


class SamplerConfig(NamedTuple):
    """What a sampler may spend."""

    chains: int
    leaps: int  # of one Hamiltonian move, at most

    @classmethod
    def of(cls, size: int, outputs: int) -> "SamplerConfig":
        """Less for long data, which are costly to weigh, while the chains can show a covariance."""
        wanted = max(SETTINGS.values_at_once / outputs, SETTINGS.chains_a_parameter * size)
        chains = int(np.clip(2 ** math.ceil(math.log2(wanted)), *SETTINGS.chains))
        leaps = np.clip(SETTINGS.values_a_leap // (chains * outputs), *SETTINGS.leaps)
        return cls(chains, int(leaps))


AMPLE = SamplerConfig(SETTINGS.chains[1], SETTINGS.leaps[1])


class Mover:
    """It tunes its local steps as it goes. Arrays hold a row for each chain."""

    def __init__(
        self, rng: np.random.Generator, target: LogDensity, sampling: SamplerConfig, clock: Deadline
    ) -> None:
        self.rng = rng
        self.target = jax.device_put(target)
        self.count = sampling.chains
        self.most_leaps = sampling.leaps
        self.clock = clock
        self.space = target.space
        self.walk_size = 1.5 / self.space.size**0.5
        self.leap_size = 1.0 / self.space.size**0.25
        self.has_gradients = self.space.size >= SETTINGS.fewest_for_gradients
        self.was_hurried = False

    def weigh(self, vectors: np.ndarray) -> Point:
        """Any number of rows."""
        weigh = functools.partial(_weigh, self.target)
        return map_blocks(weigh, vectors.astype(self.space.dtype), size=self.count)

    def mix(
        self, chains: Point, fitted: Tailed, progress: float, moves: float, adapts: bool = True
    ) -> Point:
        """Global and local moves in turn, until a share exp(-`moves`) of the chains are unmoved."""
        factor = np.linalg.cholesky(mean_covariance(fitted)).astype(self.space.dtype)
        kernel = self._kernel(fitted, factor, progress)
        made = 0.0
        for sweep in range(MOST_SWEEPS):
            chains, jumped = self._step(kernel, chains, is_global=True)
            made += _hazard(jumped)
            if jumped < SETTINGS.hard_jumps and self.has_gradients:
                chains, worth = self._leap(kernel, chains, factor, adapts)
                made += worth
            elif jumped < EASY_JUMPS or sweep == 0:
                chains, stepped = self._step(kernel, chains, is_global=False)
                made += stepped / 2
                if adapts:
                    self.walk_size *= np.exp(stepped - WALK_ACCEPTANCE)
            if made >= moves:
                break
            if not self.clock.check():
                self.was_hurried = True
                break
        return chains

    def precompile(self) -> None:
        """Compile all of a move but the weighing."""
        vectors = np.zeros((self.count, self.space.size), self.space.dtype)
        chains = Point(vectors, vectors[:, 0], vectors[:, 0])
        factor = np.eye(self.space.size, dtype=self.space.dtype)
        kernel = self._kernel(blank_mixture(self.space.size), factor, 0.0)
        keys = np.zeros((self.count, 2), np.uint32)
        moves = _propose(kernel, keys, chains, True, vectors[:, 0])
        _accept(kernel.target, chains, moves, jax.device_put(chains))

    def _kernel(self, proposal: Tailed, factor: np.ndarray, progress: float) -> GlobalLocal:
        """Multiple-try has one candidate: cheap evaluations gain nothing from a larger batch.

        Proposing and accepting never call the likelihood, so they serve every fit.
        """
        target = LogDensity(self.space, None, None, np.array(progress, self.space.dtype))  # type: ignore[arg-type]
        walk = RandomWalk(target, factor)
        return jax.device_put(GlobalLocal(MultipleTry(target, proposal, 1), walk, 0.5))

    def _step(self, kernel: GlobalLocal, chains: Point, is_global: bool) -> tuple[Point, float]:
        keys = self.rng.integers(2**32, size=(self.count, 2), dtype=np.uint32)
        sizes = self._sizes(self.walk_size, WALK_DECADES)
        return self._decide(kernel, chains, _propose(kernel, keys, chains, is_global, sizes))

    def _leap(
        self, kernel: GlobalLocal, chains: Point, factor: np.ndarray, adapts: bool
    ) -> tuple[Point, float]:
        """A Hamiltonian move, and how many independent ones it is worth."""
        assert isinstance(kernel.target, LogDensity)
        target = dataclasses.replace(self.target, progress=kernel.target.progress)
        key = self.rng.integers(2**32, size=2, dtype=np.uint32)
        steps = np.int32(min(math.ceil(TRAJECTORY / self.leap_size), self.most_leaps))
        sizes = self._sizes(self.leap_size, LEAP_DECADES)
        moves = _trajectories(target, key, chains.unconstrained, factor, sizes, steps)
        chains, moved = self._decide(kernel, chains, moves)
        reach = min(steps * self.leap_size / TRAJECTORY, 1.0)
        if adapts:
            self.leap_size *= np.exp(moved - LEAP_ACCEPTANCE)
        return chains, _hazard(moved * reach**2)

    def _sizes(self, size: float, decades: tuple[float, float]) -> np.ndarray:
        return (size * 10 ** self.rng.uniform(*decades, self.count)).astype(self.space.dtype)

    def _decide(self, kernel: GlobalLocal, chains: Point, moves: Move) -> tuple[Point, float]:
        weighed = _weigh(self.target, moves.vector)
        chains, moved = jax.device_get(_accept(kernel.target, chains, moves, weighed))
        return chains, float(moved.mean())


def _hazard(acceptance: float) -> float:
    """Some chains are harder to move than the average one, so the acceptance is discounted."""
    return -math.log1p(-0.9 * acceptance)


@program
def _propose(kernel: GlobalLocal, keys: Array, chains: Point, heads: Array, sizes: Array) -> Move:
    """A move for every chain, each with a size of its own for a local one."""
    walk = kernel.local_kernel
    assert isinstance(walk, RandomWalk)

    def one(key: Array, point: Point, size: Array) -> Move:
        own = dataclasses.replace(kernel, local_kernel=RandomWalk(walk.target, size * walk.scale))
        return own.propose(key, point, heads)._replace(simulator_key=key)

    return jax.vmap(one)(wrap(keys), chains, sizes)


@program
def _trajectories(target: LogDensity, key: Array, *others: Array) -> Move:
    return trajectories(target, wrap(key), *others)


_weigh = program(LogDensity.weigh)
_accept = program(jax.vmap(accept, (None, 0, 0, 0)))
