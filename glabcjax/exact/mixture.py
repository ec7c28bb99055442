"""Gaussians fitted to chains' draws: where global moves come from, and what shapes local ones."""

import numpy as np

from glabcjax.proposals.em import log_sum
from glabcjax.proposals.mixture import fit_tailed, mean_covariance

WALK_DECADES = (-0.6, 0.1)  # about the best size for a Gaussian


class MixtureGuide:
    """The default proposal without its tails, since a chain has local moves to reach those."""

    def __init__(
        self, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> None:
        points, copies = np.unique(points, axis=0, return_inverse=True)  # or it would learn them
        fitted = fit_tailed(rng, points.astype(float), np.bincount(copies, weights), rough=rough)
        self.root = np.linalg.cholesky(mean_covariance(fitted))
        core = fitted.core
        used = np.asarray(core.log_heights) > -np.inf
        self.cumulative, self.log_heights, self.means, self.factors = (
            np.asarray(table, float)[used]
            for table in (core.cumulative, core.log_heights, core.means, core.factors)
        )
        self.inverses = np.linalg.inv(self.factors)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = np.searchsorted(self.cumulative, rng.random(count) * self.cumulative[-1])
        return self._placed(chosen, rng.normal(size=(count, self.means.shape[1])))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self._terms(points)[1])

    def nudge(self, rng: np.random.Generator, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A Crank-Nicolson step within each point's own component (Cotter and others 2013).

        It is reversible under the mixture, so it is accepted by the same ratio as a global move.
        A size of 1 is a new draw from the component.
        """
        white, terms = self._terms(points)
        chosen = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        kept = np.sqrt(1 - sizes**2)[:, None] * white[chosen, np.arange(len(points))]
        return self._placed(chosen, kept + sizes[:, None] * rng.normal(size=points.shape))

    def steps(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Of a random walk, which frees a chain from where the mixture has too little density.

        Half move a single coordinate, as an integer needs.
        """
        size = len(self.root)
        noise = 2.4 * 10 ** rng.uniform(*WALK_DECADES, (count, 1)) * rng.normal(size=(count, size))
        is_chosen = rng.integers(size, size=(count, 1)) == np.arange(size)
        single = is_chosen * noise * np.linalg.norm(self.root, axis=1)
        return np.where(rng.random((count, 1)) < 0.5, single, noise @ self.root.T / size**0.5)

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component and point: the standard coordinates, and the log density."""
        white = (points - self.means[:, None]) @ self.inverses.mT
        return white, self.log_heights[:, None] - 0.5 * (white**2).sum(axis=2)

    def _placed(self, chosen: np.ndarray, white: np.ndarray) -> np.ndarray:
        return self.means[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], white)
