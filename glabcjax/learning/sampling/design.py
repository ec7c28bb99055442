"""Draws from the posterior of a likelihood of named parameters, and where to simulate next."""

import dataclasses
from typing import NamedTuple

import numpy as np

from glabcjax.learning.sampling import nuts, placement
from glabcjax.learning.sampling.moves import SamplerConfig
from glabcjax.learning.sampling.potential import LogPosterior, Potential
from glabcjax.learning.sampling.tempering import TemperedChains, fit_proposal
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import describe, draw_prior
from glabcjax.model.space import Space
from glabcjax.proposals.mixture import fit_tailed, mean_covariance
from glabcjax.runtime.deadline import Deadline

NUM_CHAINS = 4
POPULATION = 256
JITTER = 0.5  # in spreads, between a population's points
WIDENING = 2.0  # in spreads, about gradient chains' draws, which are not tempered
WINDOWS = 3, 6  # of warm-up: from an earlier round's draws, and else
BLOCKS = 10, 40  # of the final draws: the least and the most
AMPLE_ESS = 800


class Design(NamedTuple):
    """Points with normal noise about each."""

    points: np.ndarray
    factor: np.ndarray

    def draw(self, rng: np.random.Generator, space: Space, count: int) -> np.ndarray:
        points = self.points[rng.integers(len(self.points), size=count)]
        moved = points + nuts.stretched(rng.normal(size=points.shape), self.factor)
        is_inside = describe(space, moved).log_prior > -np.inf
        return np.where(is_inside[:, None], moved, points).astype(space.dtype)


class PosteriorDraws(NamedTuple):
    vectors: np.ndarray  # shaped (chain, draw, number)
    was_hurried: bool = False
    r_hat: float = np.nan  # the worst, of chains that follow gradients
    divergent: float = np.nan  # the share of their draws


def follows_gradients(space: Space) -> bool:
    """A population finds every mode, and has too far to go among many parameters."""
    return space.size >= SETTINGS.fewest_for_gradients and bool(space.continuous.all())


def next_design(
    rng: np.random.Generator,
    space: Space,
    potential: Potential,
    power: float,
    earlier: Design | None,
    clock: Deadline,
) -> Design:
    """Wider than the posterior, so that the likelihood's slopes show."""
    if follows_gradients(space):
        chains = _warm_chains(rng, space, potential, earlier, WINDOWS[earlier is None], clock)
        return Design(chains.advance().vector.reshape(-1, space.size), WIDENING * chains.factor)

    def draw(power: float) -> np.ndarray:
        chains = _population(
            rng, space, dataclasses.replace(potential, power=power), earlier, clock
        )
        return chains.draw(chains.num_chains)

    points = draw(power)
    if placement.is_held_back(space, points):
        points = np.concatenate([points, placement.blurred(rng, space, draw(1.0))])
    if space.circular.any():
        points = placement.across_seams(rng, space, points)
    mixture = fit_tailed(rng, points.astype(float), np.ones(len(points)))
    return Design(points, JITTER * np.linalg.cholesky(mean_covariance(mixture)))


def draw_posterior(
    rng: np.random.Generator,
    space: Space,
    potential: Potential,
    earlier: Design | None,
    count: int,
    clock: Deadline,
) -> PosteriorDraws:
    """`count` draws from a population, or as many as gradient chains need."""
    if not follows_gradients(space):
        population = _population(rng, space, potential, earlier, clock)
        vectors = population.draw(count)[:count].reshape(NUM_CHAINS, -1, space.size)
        return PosteriorDraws(vectors, population.mover.was_hurried)
    from numpyro import diagnostics

    chains = _warm_chains(rng, space, potential, earlier, WINDOWS[1] + 2 * (earlier is None), clock)
    path = chains.advance()
    for done in range(1, BLOCKS[1]):
        is_due = done >= BLOCKS[0] and done % 5 == 0
        if is_due and diagnostics.effective_sample_size(path.vector).min() > AMPLE_ESS:
            break
        if not clock.check():
            break
        path = nuts.NutsTrace.join([path, chains.advance()])
    r_hat = np.nan_to_num(diagnostics.split_gelman_rubin(path.vector), nan=np.inf).max()
    was_hurried = path.vector.shape[1] < BLOCKS[0] * nuts.BLOCK
    return PosteriorDraws(path.vector, was_hurried, float(r_hat), float(path.has_diverged.mean()))


def _population(
    rng: np.random.Generator,
    space: Space,
    potential: Potential,
    earlier: Design | None,
    clock: Deadline,
) -> TemperedChains:
    broad = None
    if earlier is not None:
        points = earlier.draw(rng, space, SETTINGS.chains[1])
        broad = fit_proposal(rng, space, points, np.ones(len(points)))
    chains = POPULATION if space.size < SETTINGS.fewest_for_gradients else SETTINGS.chains[1]
    return TemperedChains(
        rng, space, potential, broad, SamplerConfig(chains, SETTINGS.leaps[0]), clock
    )


def _warm_chains(
    rng: np.random.Generator,
    space: Space,
    potential: Potential,
    earlier: Design | None,
    windows: int,
    clock: Deadline,
) -> nuts.NutsChains:
    if earlier is None:
        points = draw_prior(space, rng, POPULATION)
        factor = np.ptp(np.quantile(points, [0.16, 0.84], axis=0), axis=0) / 2
        heights = np.nan_to_num(potential.table(points)[:, 0], nan=-np.inf)
        starts = points[np.argsort(-heights)[:NUM_CHAINS]]
    else:
        starts = earlier.points[np.linspace(0, len(earlier.points) - 1, NUM_CHAINS).astype(int)]
        factor = earlier.factor / WIDENING
    chains = nuts.NutsChains(rng, LogPosterior(space, potential), starts, factor, clock)
    chains.warm_up(windows)
    return chains
