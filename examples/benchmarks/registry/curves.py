"""Noise about a curve that is not linear in its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl
from glabcjax.problems import pelts
from registry.references import Case, by_importance, by_nuts, problem

MODELS = {}


def lynx_hare(seed):
    model = gl.problems.lynx_hare()

    def log_likelihood(params):
        sigmas = jnp.stack([params["sigma_hare"], params["sigma_lynx"]])
        return dist.LogNormal(pelts.log_populations(params), sigmas).log_prob(model.observed).sum()

    start = dict(
        zip([site.name for site in model.space.sites], [0.5, 0.03, 0.8, 0.02, 30, 6, 0.3, 0.3])
    )
    return Case(model, lambda: by_nuts(pelts.prior(), log_likelihood, start))


MODELS["lynx_hare"] = lynx_hare


DOSES = np.geomspace(0.01, 100, 24)


MODELS["dose_response"] = problem(
    {
        "top": dist.LogUniform(0.1, 1e4),
        "half": dist.LogUniform(1e-3, 1e3),
        "sigma": dist.LogUniform(0.01, 100),
    },
    {"top": 120.0, "half": 2.0, "sigma": 6.0},
    lambda p: dist.Normal(p["top"] * DOSES / (p["half"] + DOSES), p["sigma"]),
)


TIMES = np.linspace(0, 10, 500)


MODELS["damped_wave"] = problem(
    {
        "size": dist.LogNormal(0, 1),
        "decay": dist.LogNormal(-1, 1),
        "frequency": dist.Uniform(0.5, 5),
        "sigma": dist.LogNormal(-1, 1),
    },
    {"size": 2.0, "decay": 0.3, "frequency": 2.2, "sigma": 0.4},
    lambda p: dist.Normal(
        p["size"] * jnp.exp(-p["decay"] * TIMES) * jnp.cos(p["frequency"] * TIMES), p["sigma"]
    ),
)


WEEKS = np.arange(104)


def weekly_cases(params):
    season = params["swing"] * jnp.cos(2 * jnp.pi * (WEEKS - params["peak"]) / 52)
    return dist.NegativeBinomial2(params["level"] * jnp.exp(season), params["dispersion"])


MODELS["seasonal_counts"] = problem(
    {
        "level": dist.LogUniform(1, 1000),
        "swing": dist.HalfNormal(1),
        "peak": dist.Uniform(0, 52),
        "dispersion": dist.LogNormal(1.5, 1),
    },
    {"level": 25.0, "swing": 0.9, "peak": 17.0, "dispersion": 4.0},
    weekly_cases,
)


AGES = np.linspace(0, 20, 41)


MODELS["logistic_growth"] = problem(
    {
        "capacity": dist.LogUniform(10, 10_000),
        "rate": dist.LogNormal(-0.5, 0.7),
        "midpoint": dist.Uniform(2, 18),
        "sigma": dist.HalfNormal(0.5),
    },
    {"capacity": 400.0, "rate": 0.5, "midpoint": 8.0, "sigma": 0.15},
    lambda p: dist.LogNormal(
        jnp.log(p["capacity"]) + jax.nn.log_sigmoid(p["rate"] * (AGES - p["midpoint"])),
        p["sigma"],
    ),
)


HOURS = np.geomspace(0.25, 24, 14)


MODELS["oral_dose"] = problem(
    {
        "absorption": dist.LogNormal(0.5, 0.5),
        "elimination": dist.LogNormal(-2.3, 0.5),
        "volume": dist.LogUniform(1, 1000),
        "sigma": dist.HalfNormal(0.4),
    },
    {"absorption": 1.2, "elimination": 0.12, "volume": 35.0, "sigma": 0.15},
    lambda p: dist.LogNormal(
        jnp.log(-jnp.expm1(-p["absorption"] * HOURS) * 500 / p["volume"])
        - p["elimination"] * HOURS,
        p["sigma"],
    ),
)


def saturating_dose(params):
    def slope(time, level):
        absorbed = 15 * params["ka"] * jnp.exp(-params["ka"] * time)
        return absorbed - params["vm"] / 2 * level / (params["km"] + level)

    def step(level, time):
        middle = jnp.maximum(level + 0.025 * slope(time, level), 1e-6)
        return (jnp.maximum(level + 0.05 * slope(time + 0.025, middle), 1e-6),) * 2

    levels = jax.lax.scan(step, 0.0, jnp.arange(200) * 0.05)[1][9::10]
    return dist.LogNormal(jnp.log(levels), params["sigma"])


MODELS["saturating_dose"] = problem(
    dict.fromkeys(["ka", "km", "vm", "sigma"], dist.HalfCauchy(1)),
    {"ka": 0.76, "km": 0.25, "vm": 1.0, "sigma": 0.13},
    saturating_dose,
)


DAYS = np.arange(60)


MODELS["change_point"] = problem(
    {
        "day": dist.DiscreteUniform(5, 55),
        "before": dist.LogNormal(1, 0.7),
        "after": dist.LogNormal(1, 0.7),
    },
    {"day": 22, "before": 5.0, "after": 2.0},
    lambda p: dist.Poisson(jnp.where(p["day"] > DAYS, p["before"], p["after"])),
    by_importance,
)
