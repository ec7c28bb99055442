"""The default family: a Gaussian mixture with heavy tails, sized and widened on held-out points."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import namespace
from glabcjax.model.candidates import effective_size
from glabcjax.proposals import em
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.weighted import condense, generator, moments, resolution
from glabcjax.pytrees import pytree
from glabcjax.simulators.cost import CANDIDATE_COST

MOST_COMPONENTS, MOST_PATCHES = 32, 8  # enough to follow a thin curved ridge
MOST_ENTRIES = 2**14  # in all covariances together, which each density evaluation reads
COMPONENT_COST = 0.005  # in log density a point, for each doubling
TIME_WEIGHT = 0.25  # halving the time is worth a sixth more simulations
PATCH_SHARE, OUTSIZE = 0.015, 12  # a patch's weight, for a point this many times the usual weight
TAIL_SHARE = 0.15  # costs little where the fit is good, and bounds the weights where it is not
MOST_POINTS, POINTS_A_DIMENSION = 8192, 2048  # more do not improve a proposal
SHIFT_SHARE = 0.5  # recycled candidates do best at the whole shift, and the chain at none
ITERATIONS = 25  # of EM: a proposal need not be converged
ROUGH = 768, 5  # points a dimension and iterations: the next stage draws about as well from these


@pytree
class Tailed:
    """Gaussians, each with a Student t of two degrees of freedom about it.

    The t's guard what the fit missed: the end of a ridge, or a small mode's weight.
    """

    core: Gaussians
    tails: Gaussians  # the same components under flatter weights

    def sample(self, key: Array) -> Array:
        normal = jax.random.normal(key, (len(self.core.centre) + 2,), self.core.centre.dtype)
        uniform = jax.scipy.special.ndtr(normal[0]) / TAIL_SHARE
        stretch = jax.lax.rsqrt(-jnp.log1p(-jnp.minimum(uniform, 1 - 1e-7)))
        heavy = self.tails.place(normal[1], stretch * normal[2:])
        return jnp.where(uniform < 1, heavy, self.core.place(normal[1], normal[2:]))

    def log_prob(self, vector: Array) -> Array:
        halves = self.core.half_squares(vector)
        return tailed_log_density(
            self.core.log_heights, self.tails.log_heights, halves, len(vector)
        )


def tailed_log_density(core: Any, tails: Any, halves: Any, size: int) -> Any:
    """From each component's log heights and half its squared distance, along the first axis."""
    xp = namespace(halves)
    light = math.log(1 - TAIL_SHARE) + core - halves
    heavy = math.log(TAIL_SHARE) + math.lgamma(1 + size / 2) + tails
    heavy = heavy - (1 + size / 2) * xp.log(1 + halves)
    top = xp.maximum(light, heavy).max(axis=0)
    return top + xp.log((xp.exp(xp.maximum(light - top, -60)) + xp.exp(heavy - top)).sum(axis=0))


def fit_mixture(key: Any, points: np.ndarray, weights: np.ndarray) -> Tailed:
    return fit_tailed(generator(key), points, weights)


def fit_tailed(
    rng: np.random.Generator,
    points: np.ndarray,
    weights: np.ndarray,
    log_target: np.ndarray | None = None,
    simulation_cost: float | None = None,
    rough: bool = False,
    margin: float = 0,
) -> Tailed:
    """Fit mixtures of growing size, and keep the one that best explains held-out points.

    `log_target` is log(prior K) at each point. Given it, the components are widened to minimise
    the variance of estimates, which with a noisy simulator takes them beyond the posterior. The
    lower the `simulation_cost`, the more a component has to gain. Without one, the fit is `basic`.
    The least widening gains `margin` standard errors of a fitted variance, since a proposal that
    is too narrow by chance loses far more than one that is as much too wide.
    """
    size = points.shape[1]
    each, iterations = ROUGH if rough else (POINTS_A_DIMENSION, ITERATIONS)
    most = MOST_POINTS if simulation_cost is None else min(MOST_POINTS, each * size)
    count = min(most, 256 + 3 * int(effective_size(weights)))
    index, weights = condense(rng, weights, count)
    centre, covariance = moments(points[index], weights)
    factor = np.linalg.cholesky(covariance)
    white = np.linalg.solve(factor, (points[index] - centre).T)
    held = np.zeros(len(index), bool)
    held[np.argsort(-weights)[2::4]] = True

    slots = int(np.clip(MOST_ENTRIES // size**2, 1, MOST_COMPONENTS))
    fits, scores = [], []
    for fit in em.ladder(rng, white[:, ~held], weights[~held], slots, iterations):
        fits.append(fit)
        # Extra components must pay for themselves, or noise would pick the largest mixture.
        price = COMPONENT_COST * len(fits)
        if simulation_cost is not None:
            price += _slowing(len(fit.weights), size, simulation_cost)
        scores.append(weights[held] @ (_score(fit, white[:, held], [1])[0] - price))
        # Two components may gain nothing on a ring or a grid, where four would.
        patience = 1 if simulation_cost is not None and np.argmax(scores) > 1 else 2
        if len(scores) - np.argmax(scores) > patience:
            break
    fit, widening = fits[np.argmax(scores)], 1 + 0.5 / size**0.5
    if log_target is not None and held.any():
        options = 1 + np.geomspace(0.15, 2, 10) / size**0.5
        leverage = 0.2 + (white**2).mean(axis=0)  # far points move an estimate most
        squares = (np.log(weights * leverage) + log_target[index])[held]
        widening = options[em.log_sum((squares - _score(fit, white[:, held], options)).T).argmin()]
    fit = em.improve(fit, white, weights, 5)
    if log_target is not None and simulation_cost is not None:
        least, shifts = _allow_for_noise(fit, white, weights, log_target[index])
        least *= 1 + margin * (2 / effective_size(weights)) ** 0.5
        fit, widening = fit._replace(means=fit.means + SHIFT_SHARE * shifts), max(widening, least)
    # A mode that is underrated by chance gets fewer draws, and without a floor it would die out.
    floored = np.maximum(fit.weights, min(0.12, 0.5 / len(fit.weights)))
    fit = em.Mixture(floored / floored.sum(), fit.means, widening * fit.covariances)
    patches = min(MOST_PATCHES, slots // 4)
    if log_target is not None:
        fit = _patch(fit, white, weights, log_target[index], patches)
    slots += patches

    means = fit.means @ factor.T + centre
    covariances = factor @ fit.covariances @ factor.T
    floors = resolution(means) ** 2 + 1e-9 * np.diagonal(covariances, axis1=1, axis2=2)
    covariances += floors[:, None] * np.eye(size)
    # Every fit fills the same slots, so refitting compiles nothing.
    filled = np.resize(np.arange(len(means)), slots)
    shares = np.pad(fit.weights, (0, slots - len(means)))
    return Tailed(
        *(Gaussians.of(w, means[filled], covariances[filled]) for w in (shares, shares**0.5))
    )


def _slowing(count: int, size: int, simulation_cost: float) -> float:
    """What `count` components add to a candidate's time, as a price in log density."""
    density = count * (4 + size + size**2 / 20)  # in the units of `simulation_cost`
    return TIME_WEIGHT * math.log1p(density / (simulation_cost + CANDIDATE_COST))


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
    shares = np.exp(np.maximum(heights - halves - log_density, -60)) * weights
    halves -= np.average(halves, axis=1, weights=shares, keepdims=True)
    fall = -(shares * halves).sum(axis=0) @ log_target / ((shares * halves**2).sum() + 1e-12)
    fall, masses = float(np.clip(fall, 0, 1)), shares.sum(axis=1, keepdims=True)
    shares /= masses
    residuals = log_target - fall * log_density
    terms = shares * (residuals - shares @ residuals[:, None])
    slopes = terms @ points.T  # times each component's covariance
    # James-Stein shrinkage, since the slopes' own noise grows with the dimension.
    squares = (slopes * np.linalg.solve(fit.covariances, slopes[..., None])[..., 0]).sum(axis=1)
    kept = np.maximum(1 - len(points) * (terms**2).sum(axis=1) / (squares + 1e-12), 0)
    return 2 / (1 + fall), kept[:, None] * slopes / (1 + fall)


def _patch(
    fit: em.Mixture, points: np.ndarray, weights: np.ndarray, log_target: np.ndarray, most: int
) -> em.Mixture:
    """Add a component wherever a point would have an outsize importance weight.

    A mode with a handful of points moves the likelihood too little to get a component from EM.
    It would then go unsampled, and be lost at the next tolerance.
    """
    size = len(points)
    log_weights = log_target - _score(fit, points, [1])[0]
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
        density = np.log(PATCH_SHARE) + _score(patch, points, [1])[0]
        log_weights = -np.logaddexp(-log_weights, density - log_target)
        log_weights[(gaps == 0).all(axis=0)] = -np.inf
        fit = em.Mixture(
            *map(np.concatenate, zip(fit, patch._replace(weights=np.full(1, PATCH_SHARE))))
        )
    return fit._replace(weights=fit.weights / fit.weights.sum())


def _score(fit: em.Mixture, points: np.ndarray, widenings: Any) -> np.ndarray:
    """The log density that the proposal would have at the points, for each widening.

    Scores only decide between options, so 32 bits, which are much faster, are enough.
    """
    (heights, halves), size, roots = fit.terms(points), len(points), fit.weights[:, None] ** 0.5
    tails = heights - np.log(roots * roots.sum())
    if halves.max(initial=0) < np.finfo(np.float32).max:
        heights, tails, halves = (part.astype(np.float32) for part in (heights, tails, halves))
    return np.array(
        [
            tailed_log_density(heights, tails, halves / float(w), size) - size / 2 * np.log(w)
            for w in widenings
        ]
    )


def local_covariance(key: Any, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return mean_covariance(fit_mixture(key, points.astype(float), weights))


def mean_covariance(mixture: Any) -> np.ndarray:
    """The shape of one mode: the components' average, without the distances between them."""
    factors = np.asarray(mixture.core.factors, float)
    covariance = np.tensordot(np.diff(mixture.core.cumulative, prepend=0), factors @ factors.mT, 1)
    return covariance + 1e-9 * np.diag(np.diag(covariance))
