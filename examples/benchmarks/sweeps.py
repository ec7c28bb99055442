"""ABC-Gibbs on a normal hierarchy of 20 groups, beside default `sample` on the whole of it."""

import warnings

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl

GROUPS = 20
EPSILON = 1 / 3
SWEEPS = 100_000  # each simulates every group once, which is one whole data set
OBSERVED = 3 + 2**0.5 * np.random.default_rng(0).normal(size=GROUPS)


def prior():
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    numpyro.sample("theta", dist.Normal(mu, 1).expand([GROUPS]))


def add_noise(key, params):
    return params["theta"] + jax.random.normal(key, params["theta"].shape)


def group_kernel(mu, y):
    return gl.independent(gl.Model({"theta": dist.Normal(mu, 1)}, add_noise, y, epsilon=EPSILON))


def sweep(carry, key):
    mu, states = carry
    keys = jax.random.split(key, GROUPS + 1)
    step = jax.vmap(lambda key, state, y: group_kernel(mu, y).step(key, state))
    states, _ = step(keys[1:], states, OBSERVED)
    theta = states.position["theta"]
    precision = 1 / 25 + GROUPS
    mu = dist.Normal(theta.sum() / precision, precision**-0.5).sample(keys[0])
    return (mu, states), (mu, theta)


@jax.jit
def by_sweeps(seed):
    keys = jax.random.split(jax.random.key(seed), GROUPS + SWEEPS)
    init = jax.vmap(lambda key, y: group_kernel(0.0, y).init({"theta": y}, key))
    return jax.lax.scan(sweep, (0.0, init(keys[:GROUPS], OBSERVED)), keys[GROUPS:])[1]


def score(mu, theta, simulations, epsilon):
    """Against the closed form at `EPSILON`. Draws are shaped (chain, draw, ...)."""
    noise = 1 + EPSILON**2
    variance = 1 / (1 / 25 + GROUPS / (1 + noise))
    mean = variance * OBSERVED.sum() / (1 + noise)
    pull = noise / (1 + noise)
    means = np.append(mean, OBSERVED + pull * (mean - OBSERVED))
    sds = np.append(variance, np.full(GROUPS, pull + pull**2 * variance)) ** 0.5
    draws = np.moveaxis(np.dstack([mu, theta]), 2, 0).astype(float)
    ess = np.array([float(arviz.ess(own)) for own in draws])
    shifts = abs(draws.mean(axis=(1, 2)) - means) / sds
    return {
        "epsilon": epsilon,
        "least ESS for 1,000": 1000 * ess.min() / simulations,
        "shift": shifts.max(),
        "in standard errors": (shifts * ess**0.5).max(),
        "widest": (draws.std(axis=(1, 2)) / sds).max(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gl.SamplingWarning)
    rows = []
    for seed in range(5):
        mu, theta = by_sweeps(seed)
        rows.append({"by": "sweeps", **score(mu[None, 1000:], theta[None, 1000:], SWEEPS, EPSILON)})
        for name, epsilon in (("sample", EPSILON), ("sample, own epsilon", None)):
            model = gl.Model(prior, add_noise, OBSERVED, epsilon=epsilon)
            result = gl.sample(seed, model, max_simulations=10 * SWEEPS, progress=False)
            draws = result.samples["mu"], result.samples["theta"]
            rows.append({"by": name, **score(*draws, result.num_simulations, result.epsilon)})
    table = pd.DataFrame(rows).groupby("by", sort=False).agg(["median", "min", "max"])
    print(table.T.to_string(float_format="{:.3g}".format))
