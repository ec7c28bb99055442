"""Textbook models under vague priors. The data are made up, and most are not quite the model's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import by_nuts, problem, simulated

import glabcjax as gl

LAGS = 5
SITES = np.linspace(-10, 10, 11)
HOURS = np.arange(1, 21) / 2


def regression(design, values, width):
    prior = {"beta": dist.Normal(0, np.asarray(width, float)), "sigma": dist.HalfNormal(width[0])}
    beta = np.linalg.lstsq(design, values)[0]
    start = {"beta": beta, "sigma": np.std(values - design @ beta)}

    def noise(params):
        return dist.Normal(design @ params["beta"], params["sigma"])

    model = gl.Model(prior, lambda key, params: noise(params).sample(key), values)
    return model, lambda: by_nuts(prior, lambda p: noise(p).log_prob(values).sum(), start)


def calendar_trend(seed):
    """The years are not centred, so intercept and slope are correlated to within 1e-5 of -1."""
    years = np.arange(3952, 4014)
    values = 9.3 + 0.02 * (years - 3982) + 1.1 * np.random.default_rng(seed).normal(size=62)
    return regression(np.column_stack([np.ones(62), years]), values, [100, 1 / 30])


def skewed_incomes(seed):
    """A normal regression of values that are log-normal, rounded, and in the tens of thousands."""
    rng = np.random.default_rng(seed)
    heights = rng.normal(67, 4, 1200).round()
    values = np.exp(5.8 + 0.06 * heights + 0.8 * rng.normal(size=1200)).round(-3)
    return regression(np.column_stack([np.ones(1200), heights]), values, [1e6, 1e5])


def survey_scale(seed):
    """A normal regression of answers from 1 to 7."""
    rng = np.random.default_rng(seed)
    columns = [rng.integers(1, top, 1000) for top in (8, 3, 5, 3, 6)]
    design = np.column_stack([np.ones(1000), *columns, np.eye(4)[rng.integers(4, size=1000), 1:]])
    beta = np.array([1.5, 0.6, -1.0, 0.2, 0.0, 0.2, -0.2, -0.1, 0.4])
    values = np.clip(design @ beta + 2 * rng.normal(size=1000), 1, 7).round()
    return regression(design, values, [30] * 9)


def five_lags(key, params):
    def step(last, shock):
        value = params["alpha"] + params["beta"] @ last + params["sigma"] * shock
        return jnp.append(value, last[:-1]), value

    return jax.lax.scan(step, jnp.full(LAGS, 0.7), jax.random.normal(key, (195,)))[1]


def five_lags_likelihood(observed, params):
    whole = jnp.append(jnp.full(LAGS, 0.7), observed)
    lagged = jnp.stack([whole[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    return (
        dist.Normal(params["alpha"] + params["beta"] @ lagged, params["sigma"])
        .log_prob(observed)
        .sum()
    )


def smooth_rates(params):
    gaps = (SITES[:, None] - SITES) / params["rho"]
    covariance = jnp.exp(-(gaps**2) / 2) + 1e-5 * jnp.eye(len(SITES))
    logs = params["alpha"] * jnp.linalg.cholesky(covariance) @ params["z"]
    return dist.Poisson(jnp.exp(jnp.minimum(logs, 15)))


def saturating_dose(params):
    def slope(time, level):
        absorbed = 15 * params["ka"] * jnp.exp(-params["ka"] * time)
        return absorbed - params["vm"] / 2 * level / (params["km"] + level)

    def step(level, time):
        middle = jnp.maximum(level + 0.025 * slope(time, level), 1e-6)
        return (jnp.maximum(level + 0.05 * slope(time + 0.025, middle), 1e-6),) * 2

    levels = jax.lax.scan(step, 0.0, jnp.arange(200) * 0.05)[1][9::10]
    return dist.LogNormal(jnp.log(levels), params["sigma"])


def switching_rates(key, params):
    coins, noise = jax.random.split(key)

    def step(state, coin):
        return (jnp.where(coin < params["stay"][state], state, 1 - state),) * 2

    states = jax.lax.scan(step, 0, jax.random.uniform(coins, (400,)))[1]
    rates = jnp.cumsum(params["rates"], axis=0)[states]
    return jax.random.exponential(noise, (400, 2)) / rates


def switching_rates_likelihood(observed, params):
    stay = params["stay"]
    moves = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))
    emission = dist.Exponential(jnp.cumsum(params["rates"], axis=0))

    def step(belief, row):
        ahead = jax.nn.logsumexp(belief[:, None] + moves, axis=0)
        return ahead + emission.log_prob(row).sum(axis=1), None

    return jax.nn.logsumexp(jax.lax.scan(step, jnp.array([0.0, -1e9]), observed)[0])


MODELS = {
    "calendar_trend": calendar_trend,
    "skewed_incomes": skewed_incomes,
    "survey_scale": survey_scale,
    "five_lags": simulated(
        {
            "alpha": dist.Normal(0, 10),
            "beta": dist.Normal(0, 10).expand([LAGS]),
            "sigma": dist.HalfCauchy(2.5),
        },
        {"alpha": 0.0, "beta": np.array([0.7, 0.44, 0.1, -0.04, -0.3]), "sigma": 0.15},
        five_lags,
        five_lags_likelihood,
    ),
    "smooth_rates": problem(
        {"rho": dist.Gamma(25, 4), "alpha": dist.HalfNormal(2), "z": dist.Normal().expand([11])},
        {
            "rho": 5.6,
            "alpha": 3.0,
            "z": np.array([1.3, 0.1, -0.6, -0.8, 0.3, 1, 1.2, 0, -0.5, 0, 0]),
        },
        smooth_rates,
    ),
    "saturating_dose": problem(
        dict.fromkeys(["ka", "km", "vm", "sigma"], dist.HalfCauchy(1)),
        {"ka": 0.76, "km": 0.25, "vm": 1.0, "sigma": 0.13},
        saturating_dose,
    ),
    "switching_rates": simulated(
        {"stay": dist.Beta(4, 2).expand([2]), "rates": dist.HalfNormal(3).expand([2, 2])},
        {"stay": np.array([0.99, 0.97]), "rates": np.array([[1.8, 0.025], [5.0, 0.05]])},
        switching_rates,
        switching_rates_likelihood,
    ),
}
