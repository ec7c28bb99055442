"""Draws from one distribution, which is awkward in some way."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl
from glabcjax.problems import tecumseh
from registry.references import Case, by_importance, by_nuts, problem, simulated

MODELS = {}


def households(seed):
    def log_likelihood(params):
        chances = jnp.concatenate(tecumseh.final_sizes(params["qc"], params["qh"]))
        return np.concatenate(tecumseh.COUNTS) @ jnp.log(chances)

    prior = {"qc": dist.Uniform(), "qh": dist.Uniform()}
    return Case(gl.problems.households(), lambda: by_importance(prior, log_likelihood, prior))


MODELS["households"] = households


MODELS["uniform_ends"] = problem(
    {"low": dist.Normal(0, 1), "width": dist.LogNormal(0, 0.7)},
    {"low": -0.4, "width": 1.5},
    lambda p: dist.Uniform(p["low"], p["low"] + p["width"], validate_args=False).expand([30]),
    by_importance,
)


MODELS["heavy_tails"] = problem(
    {
        "centre": dist.Normal(0, 10),
        "scale": dist.LogNormal(0, 1.5),
        "freedom": dist.LogUniform(1, 30),
    },
    {"centre": 3.0, "scale": 0.5, "freedom": 2.5},
    lambda p: dist.StudentT(p["freedom"], p["centre"], p["scale"]).expand([150]),
)


MODELS["long_sample"] = problem(
    {"mu": dist.Normal(0, 5), "sigma": dist.LogNormal(0, 1)},
    {"mu": 1.0, "sigma": 2.0},
    lambda p: dist.Normal(p["mu"], p["sigma"]).expand([4000]),
)


def rare_amounts(key, params):
    coins, noise = jax.random.split(key)
    amounts = jnp.exp(params["m"] + params["s"] * jax.random.normal(noise, (100,)))
    return jax.random.bernoulli(coins, params["p"], (100,)) * amounts


def rare_amounts_likelihood(observed, params):
    amounts = dist.LogNormal(params["m"], params["s"]).log_prob(jnp.maximum(observed, 1e-9))
    return jnp.where(observed > 0, jnp.log(params["p"]) + amounts, jnp.log1p(-params["p"])).sum()


MODELS["rare_amounts"] = simulated(
    {"p": dist.Uniform(), "m": dist.Normal(2, 2), "s": dist.Uniform(0.2, 3)},
    {"p": 0.11, "m": 3.0, "s": 1.2},
    rare_amounts,
    rare_amounts_likelihood,
)


def coded_gaps(key, params):
    times = jnp.exp(params["mu"] + params["sigma"] * jax.random.normal(key, (40,)))
    return jnp.where(times > 1, -999.0, times)


def coded_gaps_likelihood(observed, params):
    seen = dist.LogNormal(params["mu"], params["sigma"]).log_prob(abs(observed))
    beyond = jax.scipy.special.log_ndtr(params["mu"] / params["sigma"])
    return jnp.where(observed > 0, seen, beyond).sum()


MODELS["coded_gaps"] = simulated(
    {"mu": dist.Normal(-0.5, 0.5), "sigma": dist.Uniform(0.1, 1)},
    {"mu": -0.4, "sigma": 0.4},
    coded_gaps,
    coded_gaps_likelihood,
    by_importance,
)


MODELS["many_decades"] = problem(
    {"shape": dist.Uniform(0.05, 2), "scale": dist.Uniform(0.5, 5)},
    {"shape": 0.15, "scale": 2.0},
    lambda p: dist.Gamma(p["shape"], 1 / p["scale"]).expand([30]),
    by_importance,
)


def aftershocks(seed):
    """Event times of a Poisson process whose rate decays, so that their number varies."""
    prior = {"count": dist.LogNormal(4, 1), "decay": dist.LogNormal(0, 1)}
    truth = {"count": 80.0, "decay": 0.6}

    def simulator(rng, params):
        times = rng.exponential(1 / params["decay"], rng.poisson(params["count"]))
        return np.sort(times[times < 4])

    def log_likelihood(params):
        rates = jnp.log(params["count"] * params["decay"]) - params["decay"] * observed
        return rates.sum() + params["count"] * jnp.expm1(-4 * params["decay"])

    observed = simulator(np.random.default_rng(seed), truth)
    model = gl.Model(prior, gl.host_simulator(simulator), observed)
    return Case(model, lambda: by_nuts(prior, log_likelihood, truth))


MODELS["aftershocks"] = aftershocks
