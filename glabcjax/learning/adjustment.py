"""The ABC sample, adjusted by linear regression on its summaries, mode by mode.

One regression across several modes would make the sample worse. A Gaussian mixture of parameters
and summaries together gives each component its own slope and residual spread.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.model.candidates import effective_size, normalise
from glabcjax.model.decoding import Parameters
from glabcjax.proposals import em
from glabcjax.proposals.weighted import condense, moments

MOST_POINTS, MOST_COMPONENTS, ITERATIONS = 2**13, 32, 40  # a fit then takes under a second
STANDARD_ERRORS = 1.0  # by which a larger mixture must win on held-out rows
WIDTHS = 40  # tried between the nearest and the farthest simulation
NEAREST = 256  # rows in a rough adjustment: ten for each summary of 20 parameters


class Adjustment(NamedTuple):
    """The density of the unconstrained parameters given summaries. With none, it only smooths."""

    centre: np.ndarray
    factor: np.ndarray
    joint: em.Mixture  # of whitened parameters, then summaries

    def draw(self, rng: np.random.Generator, summary: np.ndarray, count: int) -> np.ndarray:
        logs, means, roots = self._given(summary[None])
        which = rng.choice(len(logs), count, p=normalise(logs[:, 0]))
        noise = roots[which] @ rng.normal(size=(count, len(self.centre), 1))
        return (means[which, 0] + noise[..., 0]) @ self.factor.T + self.centre

    def log_density(self, vectors: np.ndarray, summaries: np.ndarray) -> np.ndarray:
        """Of each row of `vectors`, given its own row of `summaries` or the only one."""
        heights, points, means = self._whitened(vectors, summaries)
        return em.log_sum(heights - 0.5 * ((points - means) ** 2).sum(axis=2))

    def log_likelihood(self, parameters: Parameters, summaries: np.ndarray) -> np.ndarray:
        return self.log_density(parameters.vector, summaries) - parameters.log_prior

    def crossed(self, parameters: Parameters, summaries: np.ndarray) -> np.ndarray:
        """The log likelihood of every row of `summaries` at every parameter set."""
        total = np.array(-np.inf)
        for height, points, means in zip(*self._whitened(parameters.vector, summaries)):
            own = (height - 0.5 * (means**2).sum(axis=1))[:, None]
            total = np.logaddexp(total, own + means @ points.T - 0.5 * (points**2).sum(axis=1))
        return total - parameters.log_prior

    def _given(self, summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's log weight and mean for each row, and the root of its covariance."""
        size, (weights, means, covariances) = len(self.centre), self.joint
        marginal = em.Mixture(weights, means[:, size:], covariances[:, size:, size:])
        logs = np.subtract(*marginal.terms(summaries.T))
        slopes = np.linalg.solve(marginal.covariances, covariances[:, size:, :size])
        shifted = means[:, None, :size] + (summaries - marginal.means[:, None]) @ slopes
        rest = covariances[:, :size, :size] - covariances[:, :size, size:] @ slopes
        return logs - em.log_sum(logs), shifted, np.linalg.cholesky(rest)

    def _whitened(self, vectors: np.ndarray, summaries: np.ndarray) -> tuple[np.ndarray, ...]:
        logs, means, roots = self._given(summaries)
        inverses, points = (
            np.linalg.inv(roots).mT,
            np.linalg.solve(self.factor, (vectors - self.centre).T).T,
        )
        volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        return logs - volumes[:, None], points @ inverses, means @ inverses


def fit_adjustment(
    rng: np.random.Generator, vectors: np.ndarray, summaries: np.ndarray, weights: np.ndarray
) -> Adjustment:
    """Mixtures of growing size, of which held-out rows choose one."""
    index, weights = condense(rng, weights, MOST_POINTS)
    vectors, summaries = vectors[index].astype(float), summaries[index].astype(float)
    centre, covariance = moments(vectors, weights)
    factor = np.linalg.cholesky(covariance)
    joint = np.vstack([np.linalg.solve(factor, (vectors - centre).T), summaries.T])
    held = np.zeros(len(index), bool)
    held[np.argsort(-weights)[2::5]] = True
    shares, best, top, losses = (
        weights[held] / max(weights[held].sum(), 1e-300),
        None,
        np.zeros(1),
        0,
    )
    for mixture in em.ladder(rng, joint[:, ~held], weights[~held], MOST_COMPONENTS, ITERATIONS):
        scores = Adjustment(centre, factor, mixture).log_density(vectors[held], summaries[held])
        gains = scores - top
        error = (shares**2 @ (gains - shares @ gains) ** 2) ** 0.5
        if best is None or shares @ gains > STANDARD_ERRORS * error:
            best, top, losses = mixture, scores, 0
        elif (losses := losses + 1) > 1:
            break
    assert best is not None
    return Adjustment(centre, factor, em.improve(best, joint, weights, ITERATIONS // 4))


def adjust_nearest(vectors: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The rows whose summaries have the least `gaps`, moved along one regression to no gap."""
    nearest = np.argsort(np.linalg.norm(gaps, axis=1))[:NEAREST]
    vectors, gaps = vectors[nearest].astype(float), gaps[nearest].astype(float)
    slopes = np.linalg.lstsq(gaps - gaps.mean(axis=0), vectors - vectors.mean(axis=0))[0]
    return vectors - gaps @ slopes


def choose_width(distances: np.ndarray, log_ratios: np.ndarray, wanted: float) -> float:
    """The least Gaussian epsilon whose weights are worth `wanted`, or nearly their most."""
    positive = distances[(distances > 0) & (distances < np.inf)]
    if not len(positive):
        return 1.0
    widths = np.geomspace(np.quantile(positive, 0.001) / 10, 2 * np.median(positive), WIDTHS)
    sizes = np.array([effective_size(abc_weights(distances, log_ratios, w)) for w in widths])
    return float(widths[np.argmax(sizes >= min(wanted, 0.8 * sizes.max()))])


def abc_weights(distances: np.ndarray, log_ratios: np.ndarray, width: float) -> np.ndarray:
    return normalise(log_ratios - 0.5 * (distances.astype(float) / width) ** 2)
