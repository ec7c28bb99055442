"""Models whose likelihoods are known by other means: Kalman's filter and the forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
from scipy import special, stats

import glabcjax as gl

PULL, NOISE = 0.3, 0.6
TIMES = np.array([1.0, 2, 2.5, 4, 7, 7.5, 8, 10, 11, 14, 15, 15.5])
LEVELS = np.array([0.4, 1.3, 0.9, 1.9, 0.7, 1.2, 2.2, 1.1, 0.3, 1.6, 2.4, 1.8])
PRIOR = {"mean": dist.Normal(0, 2)}


def drifting():
    """An Ornstein-Uhlenbeck process of unit spread about `mean`, measured with normal noise."""

    def start(key, params):
        return params["mean"] + jax.random.normal(key)

    def step(key, level, params, row):
        kept = jnp.exp(-PULL * row["dt"])
        fresh = jnp.sqrt(1 - kept**2) * jax.random.normal(key)
        return params["mean"] + kept * (level - params["mean"]) + fresh

    return gl.state_space(start, step, lambda level, params, row: dist.Normal(level, NOISE))


def drifting_model(levels=LEVELS, **options):
    return gl.Model(PRIOR, drifting(), pandas.Series(levels, TIMES), missing="ignore", **options)


def covariance(times=TIMES):
    """Of the hidden levels, given the mean."""
    return np.exp(-PULL * abs(times[:, None] - times))


def drifting_log_likelihood(mean, levels=LEVELS):
    seen = ~np.isnan(levels)
    total = covariance()[seen][:, seen] + NOISE**2 * np.eye(seen.sum())
    return stats.multivariate_normal(np.full(seen.sum(), mean), total).logpdf(levels[seen])


def drifting_posterior():
    """The mean's mean and standard deviation, and the log evidence."""
    total = covariance() + NOISE**2 * np.eye(len(TIMES))
    weights = np.linalg.solve(total, np.ones(len(TIMES)))
    variance = 1 / (1 / 4 + weights.sum())
    evidence = stats.multivariate_normal(0 * LEVELS, total + 4).logpdf(LEVELS)
    return variance * weights @ LEVELS, variance**0.5, evidence


COUNTS = np.array([0, 1, 0, 5, 7, 3, 6, 0, 2, 1, 4, 6])
RATES = np.array([1.0, 5.0])


def switching_model():
    """Poisson counts from one of two hidden states, which is kept with the chance `stay`."""

    def step(key, state, params, row):
        return jnp.where(jax.random.uniform(key) < params["stay"], state, 1 - state)

    steps = gl.state_space(
        lambda key, params: 0, step, lambda state, *_: dist.Poisson(jnp.asarray(RATES)[state])
    )
    return gl.Model({"stay": dist.Uniform()}, steps, COUNTS)


def switching_log_likelihood(stay):
    moves = np.log([[stay, 1 - stay], [1 - stay, stay]])
    forward = np.array([0, -np.inf])
    for count in COUNTS:
        forward = special.logsumexp(forward[:, None] + moves, axis=0)
        forward += stats.poisson(RATES).logpmf(count)
    return special.logsumexp(forward)


def assert_unbiased(model, params, exact, num_particles, repeats=20_000):
    keys = jax.random.split(jax.random.key(0), repeats)
    logs = jax.vmap(lambda key: model.log_likelihood(key, params, num_particles=num_particles))(
        keys
    )
    ratios = np.exp(np.asarray(logs, float) - exact)
    error = ratios.std() / repeats**0.5
    assert error < 0.05
    assert abs(ratios.mean() - 1) < 4 * error + 1e-5


def assert_exact(posterior, name, mean, sd, log_evidence):
    """Within four Monte Carlo errors of the 1,000 effective draws that are promised."""
    assert posterior.method == "exact"
    draws = posterior.samples[name]
    assert abs(draws.mean() - mean) < 4 * sd / 1000**0.5
    assert abs(draws.std() / sd - 1) < 4 / 2000**0.5
    assert abs(posterior.log_evidence - log_evidence) < 4 * posterior.log_evidence_error + 0.005
