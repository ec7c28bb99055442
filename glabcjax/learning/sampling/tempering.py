"""Sampling a learned posterior with the Global-Local kernel, on a population of chains.

The density is cheap and known, so nothing is simulated. Chains are led from a broad proposal to
the target through tempered steps, which carries every mode along with its weight.
"""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from glabcjax.kernels.target import LogDensity
from glabcjax.learning.sampling.moves import AMPLE, Mover, SamplerConfig
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.truncation import blank_mixture
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.model.decoding import Parameters, describe
from glabcjax.model.model import Point
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.proposals.tailed import Tailed
from glabcjax.runtime.deadline import Deadline

FIRST_DRAWS = 8  # for each chain, from the broad proposal, so that small modes are seen
MOST_STAGES = 100


class TemperedChains:
    def __init__(
        self,
        rng: np.random.Generator,
        space: Space,
        log_likelihood: Callable[[Parameters], Array],
        broad: Defensive | None,
        sampling: SamplerConfig = AMPLE,
        clock: Deadline | None = None,
    ) -> None:
        """`log_likelihood` is a pytree, so that another fit of its shapes compiles nothing.

        Once the `clock` has run out, the chains make as few moves as they can.
        """
        self.rng = rng
        self.space = space
        self.log_likelihood = log_likelihood
        self.sampling = sampling
        self.num_chains = sampling.chains
        self.clock = clock or Deadline()
        self._start_from(broad)

    def draw(self, count: int, guesses: np.ndarray | None = None) -> np.ndarray:
        """At least `count` nearly independent vectors, chain after chain.

        Tempering can lose a narrow peak to a broad, low plateau, as when a large noise level
        explains everything poorly. If one of the `guesses` shows that, it starts again from both.
        """
        chains = self._temper()
        if guesses is not None:
            heights = _log_target(self.mover.weigh(guesses))
            peak = _log_target(chains).max() + self.space.size / 2  # draws lie below a mode
            if heights.max() > peak:
                best = guesses[np.argsort(-heights)[: max(np.isfinite(heights).sum() // 2, 1)]]
                vectors = chains.unconstrained
                points = np.concatenate([vectors, np.resize(best, vectors.shape)])
                self._start_from(fit_proposal(self.rng, self.space, points, np.ones(len(points))))
                chains = self._temper()
        if count <= self.num_chains:
            return chains.unconstrained

        burn_in = chains.unconstrained
        chains = self.mover.mix(chains, self._fit(burn_in), 1.0, SETTINGS.moves_a_draw)
        frozen = self._fit(np.concatenate([burn_in, chains.unconstrained]))
        path = []
        for _ in range(math.ceil(count / self.num_chains)):
            if not self.mover.was_hurried:
                chains = self.mover.mix(chains, frozen, 1.0, SETTINGS.moves_a_draw, adapts=False)
            path.append(chains.unconstrained)
        return np.stack(path, axis=1).reshape(-1, self.space.size)

    def _start_from(self, broad: Defensive | None) -> None:
        self.broad = broad
        if broad is None:  # the prior, in the shape of a fitted proposal
            broad = Defensive(self.space, blank_mixture(self.space.size), 1.0, -np.inf, True)
        target = LogDensity(self.space, self.log_likelihood, broad)
        self.mover = Mover(self.rng, target, self.sampling, self.clock)

    def _temper(self) -> Point:
        first, _ = batched.draw(self.rng, self.space, self.broad, FIRST_DRAWS * self.num_chains)
        chains = self.mover.weigh(first.vector)
        if not np.isfinite(chains.distance).any():
            raise ValueError("The simulator fails wherever the data point to. Check the prior.")
        left = 1.0
        for stage in range(MOST_STAGES):
            gains = -chains.distance.astype(float)
            is_last = stage == MOST_STAGES - 1
            step = left if is_last else longest_step(gains, left, self.num_chains / 3)
            left -= step
            weights = normalise(step * gains)
            fitted = self._fit(chains.unconstrained, weights)
            survivors = resample(self.rng, weights, self.num_chains)
            chains = Point(*(column[survivors] for column in chains))
            chains = self.mover.mix(chains, fitted, 1 - left, SETTINGS.moves_a_stage)
            if left == 0:
                break
        return chains

    def _fit(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> Tailed:
        weights = np.ones(len(vectors)) if weights is None else weights
        return fit_tailed(self.rng, vectors.astype(float), weights)


def _log_target(points: Point) -> np.ndarray:
    return points.log_prior.astype(float) - points.distance


def fit_proposal(
    rng: np.random.Generator, space: Space, points: np.ndarray, weights: np.ndarray
) -> Defensive:
    typical = points[resample(rng, weights, SETTINGS.chains[1])]
    return defended(space, fit_tailed(rng, points.astype(float), weights), typical)


def defended(space: Space, mixture: Tailed, typical: np.ndarray) -> Defensive:
    """With a share of the prior, and cut off where that is far lower than at `typical` points."""
    floor = float(describe(space, typical).log_prior.min()) - REACH
    return Defensive(space, mixture, PRIOR_SHARE_WITH_TAILS, floor, True)


def longest_step(gains: np.ndarray, left: float, worth: float) -> float:
    """The step in temperature that leaves the weights an effective size of `worth`."""
    from scipy import optimize

    wanted = min(worth, np.isfinite(gains).sum() / 2)

    def spare(log_step: float) -> float:
        return effective_size(normalise(np.exp(log_step) * gains)) - wanted

    if spare(np.log(left)) >= 0 or spare(-60) <= 0:
        return left
    return min(float(np.exp(optimize.brentq(spare, -60, np.log(left), xtol=0.02))), left)
