"""Eleven models of posteriordb (github.com/stan-dev/posteriordb), as simulators.

Each function takes the data, and gives a prior, a simulator, the observed values, and a map from
draws to the reference's columns. Priors that Stan leaves flat are too wide to move the answer.
"""

import bz2
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl
from registry.references import Case


def regression(design, observed, beta, sigma):
    def simulator(key, params):
        return design @ params["beta"] + params["sigma"] * jax.random.normal(key, observed.shape)

    prior = {"beta": dist.Normal(0, beta).expand([design.shape[1]]), "sigma": sigma}
    return prior, simulator, observed, lambda draws: [draws["beta"], draws["sigma"]]


def interaction(first, second):
    return np.column_stack([np.ones(len(first)), first, second, first * second])


def kidiq(data):
    design = interaction(data["mom_hs"], data["mom_iq"])
    return regression(design, data["kid_score"], 300, dist.HalfCauchy(2.5))


def earnings(data):
    design = interaction(data["height"], data["male"])
    return regression(design, np.log(data["earn"]), 30, dist.HalfNormal(10))


def mesquite(data):
    sizes = [data[name] for name in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    design = np.column_stack([np.ones(data["N"]), *np.log(sizes), data["group"]])
    return regression(design, np.log(data["weight"]), 10, dist.HalfNormal(10))


def blr(data):
    return regression(data["X"], data["y"], 10, dist.HalfNormal(10))


def diamonds(data):
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)

    def simulator(key, params):
        noise = params["sigma"] * jax.random.normal(key, (len(design),))
        return params["Intercept"] + design @ params["b"] + noise

    prior = {
        "b": dist.Normal(0, 1).expand([design.shape[1]]),
        "Intercept": dist.StudentT(3, 8, 10),
        "sigma": dist.FoldedDistribution(dist.StudentT(3, 0, 10)),
    }
    return prior, simulator, data["Y"], lambda draws: [draws[name] for name in prior]


def arma(data):
    def simulator(key, params):
        def step(last, shock):
            value = params["mu"] + params["phi"] * last[0] + params["theta"] * last[1] + shock
            return (value, shock), value

        shocks = params["sigma"] * jax.random.normal(key, (data["T"],))
        return jax.lax.scan(step, (params["mu"], 0.0), shocks)[1]

    prior = {
        "mu": dist.Normal(0, 10),
        "phi": dist.Normal(0, 2),
        "theta": dist.Normal(0, 2),
        "sigma": dist.HalfCauchy(2.5),
    }
    return prior, simulator, data["y"], lambda draws: [draws[name] for name in prior]


def garch(data):
    def beta(params):
        return (1 - params["alpha1"]) * params["share"]

    def simulator(key, params):
        def step(variance, shock):
            growth = params["alpha1"] * shock**2 + beta(params)
            return params["alpha0"] + growth * variance, params["mu"] + variance**0.5 * shock

        shocks = jax.random.normal(key, (data["T"],))
        return jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2), shocks)[1]

    def columns(draws):
        return [draws["mu"], draws["alpha0"], draws["alpha1"], beta(draws)]

    prior = {
        "mu": dist.Normal(0, 10),
        "alpha0": dist.Uniform(0, 20),
        "alpha1": dist.Beta(1, 2),
        "share": dist.Uniform(0, 1),
    }
    return prior, simulator, data["y"], columns


def eight_schools(data):
    def simulator(key, params):
        noise = data["sigma"] * jax.random.normal(key, (8,))
        return params["mu"] + params["tau"] * params["z"] + noise

    def columns(draws):
        return [
            draws["mu"][:, None] + draws["tau"][:, None] * draws["z"],
            draws["mu"],
            draws["tau"],
        ]

    prior = {"z": dist.Normal().expand([8]), "mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5)}
    return prior, simulator, data["y"], columns


def gp_regr(data):
    squares = (data["x"][:, None] - data["x"]) ** 2

    def simulator(key, params):
        covariance = params["alpha"] ** 2 * jnp.exp(-squares / (2 * params["rho"] ** 2))
        covariance += params["sigma"] * jnp.eye(len(squares))
        return jnp.linalg.cholesky(covariance) @ jax.random.normal(key, (len(squares),))

    prior = {"rho": dist.Gamma(25, 4), "alpha": dist.HalfNormal(2), "sigma": dist.HalfNormal(1)}
    return prior, simulator, data["y"], lambda draws: [draws[name] for name in prior]


def hmm(data):
    def simulator(key, params):
        def step(state, uniform):
            return (uniform > params["to_first"][state]).astype(int), state

        first, moves, noise = jax.random.split(key, 3)
        start = jax.random.bernoulli(first).astype(int)
        states = jax.lax.scan(step, start, jax.random.uniform(moves, (data["N"],)))[1]
        return params["mu"][states] + jax.random.normal(noise, (data["N"],))

    def columns(draws):
        first, second = draws["to_first"].T
        return [first, 1 - first, second, 1 - second, draws["mu"]]

    prior = {"to_first": dist.Uniform().expand([2]), "mu": dist.Normal(np.array([3.0, 10.0]), 1)}
    return prior, simulator, data["y"], columns


def gauss_mix(data):
    def prior():
        numpyro.sample("mu", dist.Normal(0, 2).expand([2]))
        numpyro.sample("sigma", dist.HalfNormal(2).expand([2]))
        numpyro.sample("theta", dist.Beta(5, 5))

    def simulator(key, params):
        coins, noise = jax.random.split(key)
        which = (jax.random.uniform(coins, (data["N"],)) > params["theta"]).astype(int)
        shocks = jax.random.normal(noise, (data["N"],))
        return jnp.sort(params["mu"])[which] + params["sigma"][which] * shocks

    def columns(draws):
        return [np.sort(draws["mu"], axis=1), draws["sigma"], draws["theta"]]

    return prior, simulator, data["y"], columns


SIMULATED = {
    fn.__name__: fn
    for fn in (
        *(kidiq, earnings, mesquite, blr, diamonds, arma),
        *(garch, eight_schools, gp_regr, hmm, gauss_mix),
    )
}


def read(folder, name):
    """The data and the reference draws."""
    with bz2.open(folder / name / "data.json.bz2") as file:
        data = {k: np.array(v, float) if np.ndim(v) else v for k, v in json.load(file).items()}
    return data, pd.read_csv(folder / name / "reference.csv.bz2").to_numpy()


def case(name, key, folder):
    data, reference = read(folder, name)
    prior, simulator, observed, columns = SIMULATED[name](data)
    return Case(gl.Model(prior, simulator, observed), lambda: reference, columns)


MODELS = {name: functools.partial(case, name) for name in SIMULATED}
