"""A small experiment whose likelihood is known: a choice, and a time with an edge that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

import glabcjax as gl

PRIOR = {"bias": dist.Normal(0, 1), "delay": dist.Uniform(0.2, 1)}
TRUTH = {"bias": 0.5, "delay": 0.6}
EASE = np.array([1.0, -0.5])  # of the levels "easy" and "hard"
LEVELS = [0.16, 0.5, 0.84]


def trial(key, params, row):
    coin, noise = jax.random.split(key)
    choice = jax.random.bernoulli(
        coin, jax.nn.sigmoid(params["bias"] + jnp.array(EASE)[row["level"]])
    )
    wait = jnp.exp(0.6 * jax.random.normal(noise) - 1 - 0.5 * choice)
    return {"time": params["delay"] + wait, "choice": choice}


def experiment(count, seed=0, params=TRUTH):
    rng = np.random.default_rng(seed)
    level = np.arange(count) % 2
    choice = rng.random(count) < special.expit(params["bias"] + EASE[level])
    time = params["delay"] + rng.lognormal(-1 - 0.5 * choice, 0.6)
    return pd.DataFrame(
        {"level": np.array(["easy", "hard"])[level], "time": time, "choice": choice}
    )


def model_of(table, **options):
    simulator = gl.per_trial(trial, table[["level"]])
    return gl.Model(PRIOR, simulator, table[["time", "choice"]], **options)


def log_density(table, params):
    """Of each trial, along the last axis. A missing value is integrated out."""
    bias, delay = (jnp.asarray(params[name])[..., None] for name in PRIOR)
    time, choice = (table[name].to_numpy(float) for name in ("time", "choice"))
    coin = dist.Bernoulli(logits=bias + EASE[(table.level == "hard").to_numpy(int)])
    wait = jnp.maximum(np.nan_to_num(time) - delay, 1e-9)
    terms = []
    for made in (0, 1):
        waiting = jnp.where(np.isnan(time), 0, dist.LogNormal(-1 - 0.5 * made, 0.6).log_prob(wait))
        terms.append(jnp.where(choice == 1 - made, -jnp.inf, coin.log_prob(made) + waiting))
    return jnp.logaddexp(*terms)


def assert_right(samples, table, prior=PRIOR):
    """By the benchmarks' measure, against quadrature."""
    edge = table.time.min()
    mesh = np.meshgrid(
        np.linspace(-3, 3, 300), np.linspace(max(edge - 0.25, 0.2), min(edge, 1), 300)
    )
    params = dict(zip(PRIOR, mesh))
    logs = log_density(table, params).sum(axis=-1)
    logs += sum(prior[name].log_prob(params[name]) for name in prior)
    weights = special.softmax(np.ravel(logs).astype(float))
    for name, values in params.items():
        exact = np.quantile(values.ravel(), LEVELS, weights=weights, method="inverted_cdf")
        assert_close(np.quantile(samples[name], LEVELS), exact)


def assert_close(found, exact):
    """Quantiles at `LEVELS`, along the first axis."""
    spread = (exact[2] - exact[0]) / 2
    shifts = abs(found[1] - exact[1]) / spread
    ratios = (found[2] - found[0]) / 2 / spread
    assert np.all((shifts <= 0.4) & (ratios >= 0.8) & (ratios <= 1.3)), (shifts, ratios)
