"""The default family: a Gaussian mixture, sized and widened on held-out points."""

from typing import Any

import numpy as np

from glabcjax.model.candidates import effective_size
from glabcjax.proposals import em
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.weighted import condense, generator, moments, resolution

MOST_FINE, MOST_WIDE = 32, 8
WIDE_SHARE = 0.1
MOST_POINTS = 8192
ITERATIONS = 25


def fit_mixture(
    key: Any, points: np.ndarray, weights: np.ndarray, log_target: np.ndarray | None = None
) -> Gaussians:
    """Fit fine components, and over them a few wide ones that guard tails and small modes.

    `log_target` is log(prior K) at each point. Given it, the components are widened to minimise
    the variance of importance weights, which a noisy simulator makes wider than the posterior.
    """
    rng, size = generator(key), points.shape[1]
    index, weights = condense(
        rng, weights, min(MOST_POINTS, 256 + 3 * int(effective_size(weights)))
    )
    centre, covariance = moments(points[index], weights)
    factor = np.linalg.cholesky(covariance)
    white = np.linalg.solve(factor, (points[index] - centre).T)

    most = int(np.clip(2**14 // size**2, 1, MOST_FINE))
    held = np.zeros(len(index), bool)
    held[np.argsort(-weights)[2::4]] = True
    fine, wide = _choose(rng, white, weights, held, most)
    widening = 1 + 1 / size**0.5
    if log_target is not None and held.any():
        squares = np.log(weights[held]) + log_target[index][held]
        widening = _best_widening(fine, wide, white[:, held], squares)
    fine = em.improve(fine, white, weights, 5)
    wide = _widen(em.improve(wide, white, weights, 3))

    layers = (fine._replace(covariances=widening * fine.covariances), wide)
    shares = np.concatenate([(1 - WIDE_SHARE) * fine.weights, WIDE_SHARE * wide.weights])
    means = np.concatenate([layer.means for layer in layers]) @ factor.T + centre
    covariances = factor @ np.concatenate([layer.covariances for layer in layers]) @ factor.T
    floors = resolution(means) ** 2 + 1e-9 * np.diagonal(covariances, axis1=1, axis2=2)
    covariances += floors[:, None] * np.eye(size)
    # Every fit fills the same slots, so refitting compiles nothing.
    slots = np.resize(np.arange(len(shares)), most + min(most, MOST_WIDE))
    shares = np.pad(shares, (0, len(slots) - len(shares)))
    return Gaussians.of(shares, means[slots], covariances[slots])


def local_covariance(mixture: Gaussians) -> np.ndarray:
    """The shape of one mode: the components' average, without the distances between them."""
    factors = np.asarray(mixture.factors, float)
    covariance = np.tensordot(np.diff(mixture.cumulative, prepend=0), factors @ factors.mT, 1)
    return covariance + 1e-9 * np.diag(np.diag(covariance))


def _choose(
    rng: np.random.Generator, white: np.ndarray, weights: np.ndarray, held: np.ndarray, most: int
) -> tuple[em.Mixture, em.Mixture]:
    """The mixture that best explains the held-out points, and the best of the small ones."""
    fits, scores = [], []
    for fit in em.ladder(rng, white[:, ~held], weights[~held], most, ITERATIONS):
        fits.append(fit)
        plain, wide = fit.log_prob(white[:, held]), _widen(fit).log_prob(white[:, held])
        # An extra component must pay for itself, or noise would pick the largest mixture.
        scores.append(weights[held] @ (_blend(plain, wide) - 0.005 * len(fits)))
        if len(scores) - np.argmax(scores) > 2:
            break
    small = sum(len(fit.weights) <= MOST_WIDE for fit in fits)
    return fits[np.argmax(scores)], fits[np.argmax(scores[:small])]


def _widen(mixture: em.Mixture) -> em.Mixture:
    weights, size = mixture.weights**0.5, mixture.means.shape[1]
    wider = (1 + 5 / size**0.5) * mixture.covariances
    return em.Mixture(weights / weights.sum(), mixture.means, wider)


def _blend(fine: np.ndarray, wide: np.ndarray) -> np.ndarray:
    return np.logaddexp(np.log1p(-WIDE_SHARE) + fine, np.log(WIDE_SHARE) + wide)


def _best_widening(
    fine: em.Mixture, wide: em.Mixture, points: np.ndarray, log_squares: np.ndarray
) -> float:
    heights, squares = fine.terms(points)
    guard, size = _widen(wide).log_prob(points), len(points)

    def second_moment(widening: float) -> float:
        density = em.log_sum(heights - squares / widening) - size / 2 * np.log(widening)
        return float(em.log_sum(log_squares - _blend(density, guard)))

    return min(1.05 * 1.1 ** np.arange(11), key=second_moment)
