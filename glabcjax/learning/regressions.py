"""Linear regression of the parameters on the summaries, mode by mode.

A regression takes whitened points, one a row, and summaries centred on the observed ones. It gives
the log density of held-out rows, and its own density at the observed summaries.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glabcjax.proposals import em
from glabcjax.proposals.weighted import condense

MOST_POINTS, MOST_COMPONENTS, ITERATIONS = 2**14, 32, 40


class Rows(NamedTuple):
    points: np.ndarray
    summaries: np.ndarray
    weights: np.ndarray

    def fewer(self, rng: np.random.Generator, most: int) -> "Rows":
        index, weights = condense(rng, self.weights, most)
        return Rows(self.points[index], self.summaries[index], weights)


class Fit(NamedTuple):
    log_densities: np.ndarray  # of the held-out rows
    at_observed: em.Mixture


def local_linear(rng: np.random.Generator, rows: Rows, held: Rows) -> Iterator[Fit]:
    """Mixtures of linear regressions: each component has its own slope and residual spread.

    They are Gaussian mixtures of points and summaries together. Without summaries they are plain
    densities, and adjust nothing.
    """
    rows, size = rows.fewer(rng, MOST_POINTS), rows.points.shape[1]
    joint, checks = (np.hstack(part[:2]).T for part in (rows, held))
    scores = []
    for mixture in em.ladder(rng, joint, rows.weights, MOST_COMPONENTS, ITERATIONS):
        weights, means, covariances = mixture
        marginal = em.Mixture(weights, means[:, size:], covariances[:, size:, size:])
        together, alone = (
            np.subtract(*mixture.terms(checks)),
            np.subtract(*marginal.terms(checks[size:])),
        )
        slopes = np.linalg.solve(marginal.covariances, covariances[:, size:, :size]).mT
        logs = np.subtract(*marginal.terms(np.zeros((len(joint) - size, 1))))[:, 0]
        given = em.Mixture(
            np.exp(logs - em.log_sum(logs)),
            means[:, :size] - (slopes @ marginal.means[:, :, None])[:, :, 0],
            covariances[:, :size, :size] - slopes @ covariances[:, size:, :size],
        )
        densities = em.log_sum(together) - em.log_sum(alone)
        yield Fit(densities, given)
        scores.append(held.weights @ densities)
        if len(scores) - np.argmax(scores) > 2:
            return
