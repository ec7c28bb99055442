"""Models whose likelihood is known, though only to their reference answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import glabcjax as gl

DRAWS = 8000


class Case(NamedTuple):
    model: gl.Model
    reference: Callable[[], np.ndarray]  # exact draws, one a row
    columns: Callable = dict.values  # from named draws to the arrays that make those rows
    log_evidence: float | None = None


def from_table(model, reference, log_evidence=None):
    """The reference is a DataFrame, with a column for each parameter."""

    def columns(draws):
        return [draws[name] for name in reference]

    return Case(model, reference.to_numpy, columns, log_evidence)


def named_draws(samples, names):
    return np.column_stack([np.reshape(samples[name], (DRAWS, -1)) for name in names]).astype(float)


def by_nuts(prior, log_likelihood, start):
    def joint():
        params = prior() if callable(prior) else {n: numpyro.sample(n, d) for n, d in prior.items()}
        numpyro.factor("data", log_likelihood(params))

    start = {name: jnp.asarray(value, float) for name, value in start.items()}
    kernel = NUTS(
        joint, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_value(values=start)
    )
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return named_draws(mcmc.get_samples(), start)


def by_importance(prior, log_likelihood, start):
    """Brute force, for likelihoods with jumps or integers."""
    keys = jax.random.split(jax.random.key(0), len(prior))
    draws = {name: prior[name].sample(key, (2**22,)) for name, key in zip(prior, keys)}
    logs = np.asarray(jax.lax.map(log_likelihood, draws, batch_size=2**12), float)
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
    assert weights.sum() ** 2 / (weights**2).sum() > 500
    index = np.random.default_rng(0).choice(len(logs), DRAWS, p=weights / weights.sum())
    return named_draws({name: np.asarray(values)[index] for name, values in draws.items()}, start)


def problem(prior, truth, noise, method=by_nuts):
    """A map from a seed to a `Case`. `noise(params)` is the data's distribution."""

    def simulator(key, params):
        return noise(params).sample(key)

    def log_likelihood(observed, params):
        fn = noise(params)
        return jnp.where(fn.support(observed).all(), fn.log_prob(observed).sum(), -jnp.inf)

    return simulated(prior, truth, simulator, log_likelihood, method)


def simulated(prior, truth, simulator, log_likelihood, method=by_nuts):
    def make(seed):
        observed = simulator(jax.random.key(1000 + seed), jax.tree.map(jnp.asarray, truth))
        model = gl.Model(prior, simulator, observed)
        given = functools.partial(log_likelihood, observed)
        return Case(model, lambda: method(prior, given, truth))

    return make


def normal_model(prior, truth, moments):
    """`moments` gives the outputs' mean and covariance."""

    def simulator(key, params):
        return dist.MultivariateNormal(*moments(params)).sample(key)

    def log_likelihood(observed, params):
        return dist.MultivariateNormal(*moments(params)).log_prob(observed)

    return simulated(prior, truth, simulator, log_likelihood)


def design(seed, rows, columns):
    """A column of ones, followed by standard normal covariates."""
    covariates = np.random.default_rng(seed).normal(size=(rows, columns - 1))
    return np.column_stack([np.ones(rows), covariates])
