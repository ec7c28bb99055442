"""Sampling a learned posterior with the Global-Local kernel, on a population of chains.

The density is cheap and known, so nothing is simulated. Chains are led from a broad proposal to
the target through tempered steps, which carries every mode along with its weight.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.internals.programs import program
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.metropolis import Move, accept
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.target import LogDensity
from glabcjax.learning.region import blank_mixture
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.model.decoding import Parameters, describe
from glabcjax.model.model import Point
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive
from glabcjax.proposals.mixture import Tailed, fit_tailed, mean_covariance

CHAINS = SETTINGS.chains
FIRST_DRAWS = 8 * CHAINS  # from the broad proposal, so that small modes are seen
MOST_STAGES = 40
MOST_SWEEPS = 8  # of a global and a local move, between two stages or two draws
LOCAL_ACCEPTANCE = 0.3
STEP_DECADES = (-0.7, 0.3)  # a local step varies tenfold, to reach into funnels


class TemperedChains:
    def __init__(
        self,
        rng: np.random.Generator,
        space: Space,
        log_likelihood: Callable[[Parameters], Array],
        broad: Defensive | None,
    ) -> None:
        """`log_likelihood` is a pytree, so that another fit of its shapes compiles nothing."""
        self.rng = rng
        self.space = space
        self.log_likelihood = log_likelihood
        self.step_size = 1.5 / space.size**0.5
        self._start_from(broad)

    def draw(self, count: int, guesses: np.ndarray | None = None) -> np.ndarray:
        """At least `count` nearly independent vectors, chain after chain.

        Tempering can lose a narrow peak to a broad, low plateau, as when a large noise level
        explains everything poorly. If one of the `guesses` shows that, it starts again from both.
        """
        chains = self._temper()
        if guesses is not None:
            heights = _log_target(self._weigh(guesses))
            peak = _log_target(chains).max() + self.space.size / 2  # draws lie below a mode
            if heights.max() > peak:
                best = guesses[np.argsort(-heights)[: max(np.isfinite(heights).sum() // 2, 1)]]
                vectors = chains.unconstrained
                points = np.concatenate([vectors, np.resize(best, vectors.shape)])
                self._start_from(fit_proposal(self.rng, self.space, points, np.ones(len(points))))
                chains = self._temper()
        if count <= CHAINS:
            return chains.unconstrained

        burn_in = chains.unconstrained
        chains = self._mix(chains, self._fit(burn_in), 1.0, SETTINGS.moves_a_draw)
        frozen = self._fit(np.concatenate([burn_in, chains.unconstrained]))
        path = []
        for _ in range(math.ceil(count / CHAINS)):
            chains = self._mix(chains, frozen, 1.0, SETTINGS.moves_a_draw, adapts=False)
            path.append(chains.unconstrained)
        return np.stack(path, axis=1).reshape(-1, self.space.size)

    def _start_from(self, broad: Defensive | None) -> None:
        self.broad = broad
        if broad is None:  # the prior, in the shape of a fitted proposal
            broad = Defensive(self.space, blank_mixture(self.space.size), 1.0, -np.inf, True)
        self.target = jax.device_put(LogDensity(self.space, self.log_likelihood, broad))

    def _temper(self) -> Point:
        chains = self._weigh(batched.draw(self.rng, self.space, self.broad, FIRST_DRAWS)[0].vector)
        if not np.isfinite(chains.distance).any():
            raise ValueError("The simulator fails wherever the data point to. Check the prior.")
        left = 1.0
        for stage in range(MOST_STAGES):
            gains = -chains.distance.astype(float)
            step = left if stage == MOST_STAGES - 1 else _longest_step(gains, left)
            left -= step
            weights = normalise(step * gains)
            fitted = self._fit(chains.unconstrained, weights)
            survivors = resample(self.rng, weights, CHAINS)
            chains = Point(*(column[survivors] for column in chains))
            chains = self._mix(chains, fitted, 1 - left, SETTINGS.moves_a_stage)
            if left == 0:
                break
        return chains

    def _fit(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> Tailed:
        weights = np.ones(len(vectors)) if weights is None else weights
        return fit_tailed(self.rng, vectors.astype(float), weights)

    def _mix(
        self, chains: Point, fitted: Tailed, progress: float, moves: float, adapts: bool = True
    ) -> Point:
        """Global and local moves in turn, until the chains have made `moves` each."""
        factor = np.linalg.cholesky(mean_covariance(fitted))
        kernel = self._kernel(fitted, factor, progress)
        made = 0.0
        for _ in range(MOST_SWEEPS):
            sizes = self.step_size * 10 ** self.rng.uniform(*STEP_DECADES, CHAINS)
            chains, jumped = self._move(kernel, True, chains, sizes)
            chains, stepped = self._move(kernel, False, chains, sizes)
            if adapts:
                self.step_size *= np.exp(stepped - LOCAL_ACCEPTANCE)
            made += jumped + stepped / 2
            if made >= moves:
                break
        return chains

    def _weigh(self, vectors: np.ndarray) -> Point:
        shape = math.ceil(len(vectors) / CHAINS), CHAINS, self.space.size
        blocks = np.resize(vectors, shape).astype(self.space.dtype)
        points = [_weigh(self.target, block) for block in blocks]
        return Point(*(np.concatenate(column)[: len(vectors)] for column in zip(*points)))

    def _kernel(self, proposal: Tailed, factor: np.ndarray, progress: float) -> GlobalLocal:
        """Multiple-try has one candidate: cheap evaluations gain nothing from a larger batch.

        Proposing and accepting never call the likelihood, so they serve every fit.
        """
        real = self.space.dtype
        target = LogDensity(self.space, None, None, np.array(progress, real))  # type: ignore[arg-type]
        walk = RandomWalk(target, factor.astype(real))
        return jax.device_put(GlobalLocal(MultipleTry(target, proposal, 1), walk, 0.5))

    def _move(
        self, kernel: GlobalLocal, is_global: bool, chains: Point, sizes: np.ndarray
    ) -> tuple[Point, float]:
        keys = self.rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
        moves = _propose(kernel, keys, chains, is_global, sizes.astype(self.space.dtype))
        weighed = _weigh(self.target, moves.vector)
        chains, moved = jax.device_get(_accept(kernel.target, chains, moves, weighed))
        return chains, float(moved.mean())


@program
def _propose(kernel: GlobalLocal, keys: Array, chains: Point, heads: Array, sizes: Array) -> Move:
    """A move for every chain, each with a size of its own for a local one."""
    walk = kernel.local_kernel
    assert isinstance(walk, RandomWalk)

    def one(key: Array, point: Point, size: Array) -> Move:
        own = dataclasses.replace(kernel, local_kernel=RandomWalk(walk.target, size * walk.scale))
        return own.propose(key, point, heads)._replace(simulator_key=key)

    return jax.vmap(one)(wrap(keys), chains, sizes)


_weigh = program(LogDensity.weigh)
_accept = program(jax.vmap(accept, (None, 0, 0, 0)))


def _log_target(points: Point) -> np.ndarray:
    return points.log_prior.astype(float) - points.distance


def fit_proposal(
    rng: np.random.Generator, space: Space, points: np.ndarray, weights: np.ndarray
) -> Defensive:
    typical = points[resample(rng, weights, CHAINS)]
    floor = float(describe(space, typical).log_prior.min()) - REACH
    mixture = fit_tailed(rng, points.astype(float), weights)
    return Defensive(space, mixture, PRIOR_SHARE_WITH_TAILS, floor, True)


def _longest_step(gains: np.ndarray, left: float) -> float:
    """The step in temperature that leaves the weights worth a third of the chains."""
    from scipy import optimize

    wanted = min(CHAINS / 3, np.isfinite(gains).sum() / 2)

    def spare(log_step: float) -> float:
        return effective_size(normalise(np.exp(log_step) * gains)) - wanted

    if spare(np.log(left)) >= 0 or spare(-60) <= 0:
        return left
    return min(float(np.exp(optimize.brentq(spare, -60, np.log(left), xtol=0.02))), left)
