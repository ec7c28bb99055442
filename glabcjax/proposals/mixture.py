"""Fitting the default family: a `Tailed` mixture, sized and widened on held-out points."""

import math
from collections.abc import Iterable

import numpy as np
from jax import Array

from glabcjax.model.candidates import effective_size
from glabcjax.proposals import em
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import NEGLIGIBLE, Tailed, tailed_log_density
from glabcjax.proposals.weighted import condense, generator, moments, resolution
from glabcjax.simulators.cost import CANDIDATE_COST

MOST_COMPONENTS = 32  # enough to follow a thin curved ridge
MOST_ENTRIES = 2**14  # in all covariances together, which each density evaluation reads
COMPONENT_COST = 0.005  # in log density a point, for each doubling
TIME_WEIGHT = 0.25  # halving the time is worth a sixth more simulations

MOST_POINTS = 8192  # more do not improve a proposal
POINTS_A_DIMENSION = 2048
ITERATIONS = 25  # of EM: a proposal need not be converged
ROUGH_POINTS_A_DIMENSION = 768  # the next stage draws about as well from a rough fit
ROUGH_ITERATIONS = 5
LAST_ITERATIONS = 5  # on all the points, once the size is chosen

MARGIN = 2  # standard errors of a variance: too narrow by chance loses far more than too wide
SHIFT_SHARE = 0.5  # recycled candidates do best at the whole shift, and the chain at none

MOST_PATCHES = 8
PATCH_SHARE = 0.015  # a patch's weight
OUTSIZE = 12  # times the usual importance weight, from which a point gets a patch


def fit_mixture(key: Array, points: np.ndarray, weights: np.ndarray) -> Tailed:
    return fit_tailed(generator(key), points, weights)


def fit_tailed(
    rng: np.random.Generator,
    points: np.ndarray,
    weights: np.ndarray,
    log_target: np.ndarray | None = None,
    simulation_cost: float | None = None,
    rough: bool = False,
) -> Tailed:
    """Fit mixtures of growing size, and keep the one that best explains held-out points.

    `log_target` is log(prior K) at each point. Given it, the components are widened to minimise
    the variance of estimates, which with a noisy simulator takes them beyond the posterior. The
    lower the `simulation_cost`, if there is one, the more a component has to gain. A `rough` fit
    is quick, and only has to lead to the next tolerance.
    """
    size = points.shape[1]
    count = min(MOST_POINTS, 256 + 3 * int(effective_size(weights)))
    if simulation_cost is not None:
        count = min(count, size * (ROUGH_POINTS_A_DIMENSION if rough else POINTS_A_DIMENSION))
    index, weights = condense(rng, weights, count)
    centre, covariance = moments(points[index], weights)
    factor = np.linalg.cholesky(covariance)
    white = np.linalg.solve(factor, (points[index] - centre).T)
    held = np.zeros(len(index), bool)
    held[np.argsort(-weights)[2::4]] = True

    most, most_patches = _slots(size)
    iterations = ROUGH_ITERATIONS if rough else ITERATIONS
    fits = em.ladder(rng, white[:, ~held], weights[~held], most, iterations)
    chosen = _choose_size(fits, white[:, held], weights[held], simulation_cost)
    fit = em.improve(chosen, white, weights, LAST_ITERATIONS)

    widening = 1 + 0.5 / size**0.5
    if log_target is None:
        fit = _guarded(fit, widening)
    else:
        log_target = log_target[index]
        if held.any():
            widening = _choose_widening(chosen, white[:, held], weights[held], log_target[held])
        least, shifts = _allow_for_noise(fit, white, weights, log_target)
        least *= 1 + MARGIN * (2 / effective_size(weights)) ** 0.5
        fit = fit._replace(means=fit.means + SHIFT_SHARE * shifts)
        fit = _guarded(fit, max(widening, least))
        fit = _patch(fit, white, weights, log_target, most_patches)
    return _in_slots(fit, centre, factor, most + most_patches)


def nested(centre: np.ndarray, widest: np.ndarray, finest: np.ndarray) -> Tailed:
    """Gaussians about one centre, whose spreads fall evenly in their logarithms.

    The finest has half of the weight, if there is room for others.
    """
    size = len(centre)
    count = sum(_slots(size))
    spreads = np.geomspace(finest, widest, count)
    weights = np.r_[max(count - 1, 1), np.ones(count - 1)]
    fit = em.Mixture(weights, np.zeros((count, size)), spreads[:, None] ** 2 * np.eye(size))
    return _in_slots(fit, centre, np.eye(size), count)


def _slots(size: int) -> tuple[int, int]:
    """For fitted components, and for patches."""
    most = int(np.clip(MOST_ENTRIES // size**2, 1, MOST_COMPONENTS))
    return most, min(MOST_PATCHES, most // 4)


def _choose_size(
    fits: Iterable[em.Mixture],
    points: np.ndarray,
    weights: np.ndarray,
    simulation_cost: float | None,
) -> em.Mixture:
    """The best of some growing `fits` at held-out points. It stops once they cease to gain."""
    tried = []
    scores = []
    for fit in fits:
        tried.append(fit)
        # Extra components must pay for themselves, or noise would pick the largest mixture.
        price = COMPONENT_COST * len(tried)
        if simulation_cost is not None:
            price += _slowing(len(fit.weights), len(points), simulation_cost)
        scores.append(weights @ (_score(fit, points)[0] - price))
        best = int(np.argmax(scores))
        # Two components may gain nothing on a ring or a grid, where four would.
        patience = 1 if simulation_cost is not None and best > 1 else 2
        if len(scores) - best > patience:
            break
    return tried[best]


def _slowing(count: int, size: int, simulation_cost: float) -> float:
    """What `count` components add to a candidate's time, as a price in log density."""
    density = count * (4 + size + size**2 / 20)  # in the units of `simulation_cost`
    return TIME_WEIGHT * math.log1p(density / (simulation_cost + CANDIDATE_COST))


def _choose_widening(
    fit: em.Mixture, points: np.ndarray, weights: np.ndarray, log_target: np.ndarray
) -> float:
    """The factor on the covariances at which estimates vary least, judged at held-out points."""
    options = 1 + np.geomspace(0.15, 2, 10) / len(points) ** 0.5
    leverage = 0.2 + (points**2).mean(axis=0)  # far points move an estimate most
    log_terms = np.log(weights * leverage) + log_target - _score(fit, points, options)
    return float(options[em.log_sum(log_terms.T).argmin()])


def _allow_for_noise(
    fit: em.Mixture, points: np.ndarray, weights: np.ndarray, log_target: np.ndarray
) -> tuple[float, np.ndarray]:
    """The best widening, and shift of each mean, if each component were Gaussian.

    The points with the largest weights are too rare to be held out, so the held-out choice is
    often too narrow, and chains then stick in the tails. If log(prior K) falls by `fall` for each
    unit that a component's log density does, the weights vary least at 2 / (1 + fall): 1 for a
    simulator without noise, and 2 when the noise is all. The slope that is left over, which is
    the prior's when the noise is all, moves the component uphill.
    """
    heights, halves = fit.terms(points)
    log_density = em.log_sum(heights - halves)
    shares = np.exp(np.maximum(heights - halves - log_density, NEGLIGIBLE)) * weights
    halves -= np.average(halves, axis=1, weights=shares, keepdims=True)
    fall = -(shares * halves).sum(axis=0) @ log_target / ((shares * halves**2).sum() + 1e-12)
    fall = float(np.clip(fall, 0, 1))

    shares /= shares.sum(axis=1, keepdims=True)
    residuals = log_target - fall * log_density
    terms = shares * (residuals - shares @ residuals[:, None])
    slopes = terms @ points.T  # times each component's covariance
    # James-Stein shrinkage, since the slopes' own noise grows with the dimension.
    squares = (slopes * np.linalg.solve(fit.covariances, slopes[..., None])[..., 0]).sum(axis=1)
    kept = np.maximum(1 - len(points) * (terms**2).sum(axis=1) / (squares + 1e-12), 0)
    return 2 / (1 + fall), kept[:, None] * slopes / (1 + fall)


def _guarded(fit: em.Mixture, widening: float) -> em.Mixture:
    """Widened, and with a floor under the weights.

    A mode that is underrated by chance gets fewer draws, and without a floor it would die out.
    """
    floored = np.maximum(fit.weights, min(0.12, 0.5 / len(fit.weights)))
    return em.Mixture(floored / floored.sum(), fit.means, widening * fit.covariances)


def _patch(
    fit: em.Mixture, points: np.ndarray, weights: np.ndarray, log_target: np.ndarray, most: int
) -> em.Mixture:
    """Add a component wherever a point would have an outsize importance weight.

    A mode with a handful of points moves the likelihood too little to get a component from EM.
    It would then go unsampled, and be lost at the next tolerance.
    """
    size = len(points)
    log_weights = log_target - _score(fit, points)[0]
    order = np.argsort(log_weights)
    usual = log_weights[order[np.searchsorted(np.cumsum(weights[order]), 0.75)]]
    for _ in range(most):
        if log_weights.max() < usual + np.log(OUTSIZE):
            break
        centre = points[:, log_weights.argmax()]
        gaps = points - centre[:, None]
        near = gaps[:, np.argsort((gaps**2).sum(axis=0))[: 3 * size + 3]]
        covariance = near @ near.T / near.shape[1] + em.JITTER * np.eye(size)
        patch = em.Mixture(np.ones(1), centre[None], covariance[None])
        density = np.log(PATCH_SHARE) + _score(patch, points)[0]
        log_weights = -np.logaddexp(-log_weights, density - log_target)
        log_weights[(gaps == 0).all(axis=0)] = -np.inf
        fit = em.Mixture(
            np.append(fit.weights, PATCH_SHARE),
            np.concatenate([fit.means, patch.means]),
            np.concatenate([fit.covariances, patch.covariances]),
        )
    return fit._replace(weights=fit.weights / fit.weights.sum())


def _score(fit: em.Mixture, points: np.ndarray, widenings: Iterable[float] = (1,)) -> np.ndarray:
    """The log density that the proposal would have at the points, a row for each widening.

    Scores only decide between options, so 32 bits, which are much faster, are enough.
    """
    size = len(points)
    core, halves = fit.terms(points)
    roots = fit.weights[:, None] ** 0.5
    tails = core - np.log(roots * roots.sum())
    if halves.max(initial=0) < np.finfo(np.float32).max ** 0.5:
        core = core.astype(np.float32)
        tails = tails.astype(np.float32)
        halves = halves.astype(np.float32)
    rows = []
    for widening in map(float, widenings):
        density = tailed_log_density(core, tails, (halves / widening).__getitem__, size)
        rows.append(density - size / 2 * np.log(widening))
    return np.array(rows)


def _in_slots(fit: em.Mixture, centre: np.ndarray, factor: np.ndarray, slots: int) -> Tailed:
    """Back in the points' own units. Every fit has as many slots, so refitting compiles nothing."""
    means = fit.means @ factor.T + centre
    covariances = factor @ fit.covariances @ factor.T
    floors = resolution(means) ** 2 + 1e-9 * np.diagonal(covariances, axis1=1, axis2=2)
    covariances += floors[:, None] * np.eye(len(centre))
    filled = np.resize(np.arange(len(means)), slots)
    shares = np.pad(fit.weights, (0, slots - len(means)))
    return Tailed(
        core=Gaussians.of(shares, means[filled], covariances[filled]),
        tails=Gaussians.of(shares**0.5, means[filled], covariances[filled]),
    )


def local_covariance(key: Array, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return mean_covariance(fit_mixture(key, points.astype(float), weights))


def mean_covariance(mixture: Proposal) -> np.ndarray:
    """The shape of one mode: the components' average, without the distances between them."""
    assert isinstance(mixture, Tailed)
    factors = np.asarray(mixture.core.factors, float)
    weights = np.diff(mixture.core.cumulative, prepend=0)
    covariance = np.tensordot(weights, factors @ factors.mT, 1)
    return covariance + 1e-9 * np.diag(np.diag(covariance))
