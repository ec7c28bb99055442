"""Sampling a learned posterior with the Global-Local kernel, on a population of chains.

The density is cheap and known, so nothing is simulated. Chains are led from a broad proposal to
the target through tempered steps, which carries every mode along with its weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glabcjax.kernels.importance import pick_winner
from glabcjax.kernels.multiple_try import multiple_try_threshold
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.model.decoding import BLOCK, Parameters, describe
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive
from glabcjax.proposals.mixture import Tailed, fit_tailed, mean_covariance

CHAINS = BLOCK
FIRST_DRAWS = 8 * CHAINS  # from the broad proposal, so that small modes are seen
MOST_STAGES = 40
MOVES_A_STAGE, MOVES_A_DRAW = 1.5, 4.0  # accepted, on average; four leave 2% of draws repeated
MOST_SWEEPS = 8  # between two stages or two draws
LOCAL_ACCEPTANCE = 0.3


class Population(NamedTuple):
    vector: np.ndarray
    log_target: np.ndarray
    log_broad: np.ndarray

    def rows(self, index: np.ndarray) -> "Population":
        return Population(*(column[index] for column in self))

    def where(self, moved: np.ndarray, new: "Population") -> "Population":
        vector = np.where(moved[:, None], new.vector, self.vector)
        return Population(vector, *(np.where(moved, a, b) for a, b in zip(new[1:], self[1:])))

    def log_density(self, progress: float) -> np.ndarray:
        if progress == 1:
            return self.log_target
        return progress * self.log_target + (1 - progress) * self.log_broad


class TemperedChains:
    def __init__(
        self,
        rng: np.random.Generator,
        space: Space,
        log_likelihood: Callable[[Parameters], np.ndarray],
        broad: Defensive | None,
    ) -> None:
        self.rng, self.space, self.log_likelihood, self.broad = rng, space, log_likelihood, broad
        self.step_size = 1.5 / space.size**0.5

    def draw(self, count: int, guesses: np.ndarray | None = None) -> np.ndarray:
        """At least `count` nearly independent vectors, chain after chain.

        Tempering can lose a narrow peak to a broad, low plateau, as when a large noise level
        explains everything poorly. If one of the `guesses` shows that, it starts again from both.
        """
        chains, fitted = self._temper()
        if guesses is not None:
            heights = self._evaluate(guesses.astype(self.space.dtype)).log_target
            peak = chains.log_target.max() + self.space.size / 2  # how far draws lie below a mode
            if heights.max() > peak:
                best = guesses[np.argsort(-heights)[: max(np.isfinite(heights).sum() // 2, 1)]]
                points = np.concatenate([chains.vector, np.resize(best, chains.vector.shape)])
                self.broad = fit_proposal(self.rng, self.space, points, np.ones(len(points)))
                chains, fitted = self._temper()
        if count <= CHAINS:
            return chains.vector
        path = [chains.vector]
        for index in range(-1, -(-count // CHAINS)):
            if index <= 0:  # fitted twice in a burn-in, then frozen
                points = np.concatenate(path).astype(float)
                fitted = fit_tailed(self.rng, points, np.ones(len(points)))
            chains = self._mix(chains, fitted, 1.0, MOVES_A_DRAW, adapt=index < 0)
            path.append(chains.vector)
        return np.stack(path[2:], axis=1).reshape(-1, self.space.size)

    def _temper(self) -> tuple[Population, Tailed]:
        chains = self._evaluate(
            batched.draw(self.rng, self.space, self.broad, FIRST_DRAWS)[0].vector
        )
        if not np.isfinite(chains.log_target).any():
            raise ValueError("The simulator fails wherever the data point to. Check the prior.")
        progress = 0.0
        for stage in range(MOST_STAGES):
            with np.errstate(invalid="ignore"):
                gains = np.nan_to_num(
                    chains.log_target - chains.log_broad, nan=-np.inf, neginf=-np.inf
                )
            step = 1 - progress if stage == MOST_STAGES - 1 else _longest_step(gains, 1 - progress)
            weights, progress = (
                normalise(step * gains),
                1.0 if step == 1 - progress else progress + step,
            )
            fitted = fit_tailed(self.rng, chains.vector.astype(float), weights)
            chains = chains.rows(resample(self.rng, weights, CHAINS))
            chains = self._mix(chains, fitted, progress, MOVES_A_STAGE)
            if progress == 1:
                break
        return chains, fitted

    def _mix(
        self, chains: Population, fitted: Tailed, progress: float, moves: float, adapt: bool = True
    ) -> Population:
        factor, made = np.linalg.cholesky(mean_covariance(fitted)), 0.0
        for _ in range(MOST_SWEEPS):
            chains, jumped = self._global_move(chains, fitted, progress)
            chains, stepped = self._local_move(chains, factor, progress)
            if adapt:
                self.step_size *= np.exp(stepped - LOCAL_ACCEPTANCE)
            made += jumped + stepped / 2
            if made >= moves:
                break
        return chains

    def _global_move(
        self, chains: Population, fitted: Tailed, progress: float
    ) -> tuple[Population, float]:
        """Multiple-try with one candidate: cheap evaluations gain nothing from a larger batch."""
        new = self._evaluate(batched.sample(self.rng, fitted, CHAINS).astype(self.space.dtype))
        offered, current = (
            rows.log_density(progress) - batched.log_prob(fitted, rows.vector)
            for rows in (new, chains)
        )
        total = pick_winner(offered[None].copy(), self.rng.random(CHAINS))[1]
        moved = current < multiple_try_threshold(offered, total, self.rng.random(CHAINS))
        return chains.where(moved, new), float(moved.mean())

    def _local_move(
        self, chains: Population, factor: np.ndarray, progress: float
    ) -> tuple[Population, float]:
        """A random walk whose step varies tenfold, to reach into funnels."""
        sizes = self.step_size * 10 ** self.rng.uniform(-0.7, 0.3, (CHAINS, 1))
        jumps = sizes * self.rng.normal(size=chains.vector.shape) @ factor.T
        new = self._evaluate((chains.vector + jumps).astype(self.space.dtype))
        bar = chains.log_density(progress) - self.rng.exponential(size=CHAINS)
        moved = new.log_density(progress) > bar
        return chains.where(moved, new), float(moved.mean())

    def _evaluate(self, vectors: np.ndarray) -> Population:
        parameters = describe(self.space, vectors)
        with np.errstate(all="ignore"):
            target = parameters.log_prior + self.log_likelihood(parameters).astype(float)
        broad = batched.log_density(self.broad, parameters)
        return Population(vectors, np.where(target < np.inf, target, -np.inf), broad)


def fit_proposal(
    rng: np.random.Generator, space: Space, points: np.ndarray, weights: np.ndarray
) -> Defensive:
    typical = points[resample(rng, weights, CHAINS)]
    floor = float(describe(space, typical).log_prior.min()) - REACH
    return Defensive(
        space, fit_tailed(rng, points.astype(float), weights), PRIOR_SHARE_WITH_TAILS, floor, True
    )


def _longest_step(gains: np.ndarray, left: float) -> float:
    """The step in temperature that leaves the weights worth a third of the chains."""
    from scipy import optimize

    wanted = min(CHAINS / 3, np.isfinite(gains).sum() / 2)

    def spare(log_step: float) -> float:
        return effective_size(normalise(np.exp(log_step) * gains)) - wanted

    if spare(np.log(left)) >= 0:
        return left
    return (
        float(np.exp(optimize.brentq(spare, -60, np.log(left), xtol=0.02)))
        if spare(-60) > 0
        else left
    )
