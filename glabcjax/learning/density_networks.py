"""Regression by mixture density networks, for relations that no few lines can follow."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax import training
from glabcjax.learning.regressions import Fit, Rows, local_linear
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.proposals import em
from glabcjax.proposals.mixture import Tailed, fit_mixture

COMPONENTS, WIDTH, STEPS = 6, 64, 6000
LEAST_ESS = 1000
BANK, DRAWS = 2**12, 2**17


def forward(rng: np.random.Generator, rows: Rows, held: Rows) -> Iterator[Fit]:
    """Learn the density of the points given the summaries."""
    weights, size = rows.weights / rows.weights.sum(), rows.points.shape[1]
    centre = weights @ rows.summaries
    # In many dimensions the middle of a cloud is empty, and a network learns nothing about it.
    hollow = weights @ (((rows.summaries - centre) ** 2).sum(axis=1) < centre @ centre) < 0.01
    if effective_size(weights) < LEAST_ESS or (hollow and len(centre) > 4):
        return
    layers = _train(rng, rows.points, rows.summaries - centre, weights)
    parts = _unpack(layers, -centre[None], size)
    logs, means, roots, _ = (np.asarray(part[0], float) for part in parts)
    densities = np.asarray(_log_density(layers, (held.points, held.summaries - centre)))
    yield Fit(densities, em.Mixture(np.exp(logs), means, np.linalg.inv(roots.mT @ roots)))


def inverse(
    rng: np.random.Generator, rows: Rows, near: Rows, held: Rows, log_prior: Callable[..., Any]
) -> Iterator[Fit]:
    """Learn the density of the summaries given the points, and invert it by Bayes' rule.

    This direction is often far simpler, and can use the simulations that missed the data. `rows`
    may have any weights that do not favour particular summaries; `near` is the ABC posterior.
    """
    key = jax.random.key(rng.integers(2**31))
    wide = fit_mixture(key, near.points, near.weights)
    levels = np.asarray(_log_prob(wide, rows.points))
    weights = rows.weights * (
        levels >= np.quantile(levels[resample(rng, near.weights, 2000)], 0.002)
    )
    if effective_size(weights) < LEAST_ESS:
        return
    layers = _train(rng, _tame(rows.summaries), rows.points, weights)

    # Counting a row's own point among the bank can only understate its density.
    bank, log_ratios = _propose(wide, jax.random.fold_in(key, 1), BANK, log_prior)
    own = np.asarray(_log_density(layers, (_tame(held.summaries), held.points))) + log_prior(
        held.points
    )
    others = np.asarray(_log_marginals(layers, _tame(held.summaries), bank, log_ratios))
    marginals = np.logaddexp(others, own - _log_prob(wide, held.points)) - np.log(BANK + 1)

    for stage in (2, 3):
        points, log_ratios = _propose(wide, jax.random.fold_in(key, stage), DRAWS, log_prior)
        observed = np.zeros((DRAWS, rows.summaries.shape[1]))
        logs = log_ratios + np.asarray(_log_density(layers, (observed, points)))
        posterior = Rows(points, points[:, :0], normalise(np.where(np.isnan(logs), -np.inf, logs)))
        if effective_size(posterior.weights) < (30 if stage == 2 else LEAST_ESS):
            return
        wide = fit_mixture(key, points, posterior.weights) if stage == 2 else wide
    checks = Rows(*(part[::5] for part in posterior)).fewer(rng, 2**12)
    rest = posterior._replace(weights=posterior.weights * (np.arange(DRAWS) % 5 > 0))
    smooth = max(
        local_linear(rng, rest, checks), key=lambda fit: checks.weights @ fit.log_densities
    )
    yield Fit(own - marginals, smooth.at_observed)


def _tame(summaries: np.ndarray) -> np.ndarray:
    """Draw in wild simulations. The Jacobian cancels in Bayes' rule."""
    return 10 * np.arcsinh(summaries / 10)


def _propose(
    density: Tailed, key: Array, count: int, log_prior: Callable[..., Any]
) -> tuple[np.ndarray, np.ndarray]:
    points = np.asarray(_sample(density, jax.random.split(key, count)), float)
    return points, log_prior(points) - np.asarray(_log_prob(density, points))


_sample = jax.jit(jax.vmap(Tailed.sample, (None, 0)))
_log_prob = jax.jit(jax.vmap(Tailed.log_prob, (None, 0)))


def _train(rng: np.random.Generator, values: Any, given: Any, weights: np.ndarray) -> Any:
    size, real = values.shape[1], jnp.result_type(float)
    outputs = COMPONENTS * (1 + size + size * (size + 1) // 2)
    layers = training.new_network(rng, [given.shape[1], WIDTH, WIDTH, WIDTH, outputs])
    layers[-1][1].reshape(COMPONENTS, -1)[:, 1 : 1 + size] = (
        values[resample(rng, weights, COMPONENTS)] / 2
    )
    stops = rng.random(len(weights)) < 0.08
    picks = resample(rng, weights * ~stops, 2**17), resample(rng, weights * stops, 2**12)
    data = [(values[index].astype(real), given[index].astype(real)) for index in picks]
    key = jax.random.key(rng.integers(2**31))
    return training.train(_loss, layers, *data, key, steps=STEPS, batch=128)


def _unpack(layers: Any, given: Any, size: int) -> tuple[Array, ...]:
    """Log weights, means, triangular roots of the precisions, and their log determinants."""
    outputs = training.apply_network(layers, jnp.asarray(given)).reshape(len(given), COMPONENTS, -1)
    logits, means, logs, rest = jnp.split(outputs, [1, 1 + size, 1 + 2 * size], axis=2)
    places = np.zeros((rest.shape[2], size, size), np.float32)
    places[np.arange(len(places)), *np.triu_indices(size, 1)] = 1
    roots = jnp.exp(logs)[..., None] * (np.eye(size) + jnp.tensordot(rest, places, 1))
    return jax.nn.log_softmax(logits[..., 0]), means, roots, logs.sum(axis=2)


def _at(values: Array, logs: Array, means: Array, roots: Array, log_determinants: Array) -> Array:
    white = (roots * (values[:, None] - means)[:, :, None]).sum(axis=3)
    terms = logs + log_determinants - 0.5 * (white**2).sum(axis=2)
    return jax.nn.logsumexp(terms, axis=1) - values.shape[1] / 2 * np.log(2 * np.pi)


def _loss(layers: Any, rows: tuple[Array, Array]) -> Array:
    return -_at(rows[0], *_unpack(layers, rows[1], rows[0].shape[1])).mean()


@jax.jit
def _log_density(layers: Any, rows: tuple[Array, Array]) -> Array:
    def one(row: tuple[Array, Array]) -> Array:
        return -_loss(layers, (row[0][None], row[1][None]))

    return jax.lax.map(one, rows, batch_size=BANK)


@jax.jit
def _log_marginals(layers: Any, values: Array, bank: Array, log_ratios: Array) -> Array:
    parts = _unpack(layers, bank, values.shape[1])

    def one(value: Array) -> Array:
        terms = log_ratios + _at(value[None], *parts)
        return jax.nn.logsumexp(jnp.where(jnp.isnan(terms), -jnp.inf, terms))

    return jax.lax.map(one, values)
