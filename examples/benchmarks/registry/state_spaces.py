"""Five models with hidden dynamics, as `state_space` models. Their data are read from a folder."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas

import glabcjax as gl
from registry.references import from_table

LOG_EVIDENCE = {
    "ricker": -260.04,
    "blowflies": -1488.10,
    "consett": -109.91,
    "lorenz": -334.05,
    "van_der_pol": 11.62,
}
PRIORS = {
    "ricker": {
        "log_r": dist.Uniform(3, 5),
        "sigma": dist.Uniform(0.05, 0.8),
        "phi": dist.Uniform(4, 20),
    },
    "blowflies": {
        "P": dist.LogNormal(1, 1),
        "delta": dist.LogNormal(-1.8, 0.5),
        "N0": dist.LogNormal(6.5, 0.7),
        "sigma_p": dist.LogNormal(0, 0.5),
        "sigma_d": dist.LogNormal(-0.5, 0.5),
    },
    "consett": {
        "beta": dist.LogNormal(np.log(20), 0.7),
        "gamma": dist.LogNormal(-0.5, 0.4),
        "eta": dist.Uniform(0.01, 0.1),
        "rho": dist.Beta(6, 4),
        "k": dist.LogNormal(1.5, 0.7),
    },
    "lorenz": {
        "s": dist.Uniform(5, 15),
        "r": dist.Uniform(20, 40),
        "b": dist.Uniform(1, 5),
        "noise": dist.LogNormal(0, 0.5),
    },
}
TOWN = 38_000
LORENZ_START = -6.0, -6.0, 24.0


def ricker_counts(folder: Path):
    return np.loadtxt(folder / "ricker" / "data.csv")


def ricker(folder: Path):
    def step(key, x, params, row):
        return params["log_r"] + x - jnp.exp(x) + params["sigma"] * jax.random.normal(key)

    def observe(x, params, row):
        return dist.Poisson(params["phi"] * jnp.exp(x))

    steps = gl.state_space(lambda key, params: 0.0, step, observe)
    return gl.Model(PRIORS["ricker"], steps, ricker_counts(folder))


def blowfly_counts(folder: Path):
    """The first eight are the state's history."""
    return pandas.read_csv(folder / "blowflies" / "data.csv")["count"].to_numpy(float)


def blowflies(folder: Path):
    counts = blowfly_counts(folder)

    def step(key, history, params, row):
        keys = jax.random.split(key, 4)
        lagged, now = history[0], history[-1]
        laying, dying = 2 / params["sigma_p"] ** 2, 2 / params["sigma_d"] ** 2
        e = gl.random.gamma(keys[0], laying) / laying
        f = gl.random.gamma(keys[1], dying) / dying
        rate = 2 * params["P"] * lagged * jnp.exp(-lagged / params["N0"]) * e
        survivors = gl.random.binomial(keys[3], now, jnp.exp(-2 * params["delta"] * f))
        return (*history[1:], gl.random.poisson(keys[2], rate) + survivors)

    def observe(history, params, row):
        return dist.NegativeBinomial2(history[-1], 100.0)

    steps = gl.state_space(lambda key, params: tuple(counts[:8]), step, observe)
    return gl.Model(PRIORS["blowflies"], steps, counts[8:])


def consett_cases(folder: Path):
    return pandas.read_csv(folder / "consett" / "data.csv", index_col="week")["cases"]


def consett(folder: Path):
    def start(key, params):
        return jnp.round(TOWN * params["eta"]), 1.0, 0.0

    def step(key, state, params, row):
        def day(state, key):
            susceptible, infected, reported = state
            first, second = jax.random.split(key)
            force = params["beta"] * infected / TOWN
            fall_ill = gl.random.binomial(first, susceptible, -jnp.expm1(-force / 7))
            recover = gl.random.binomial(second, infected, -jnp.expm1(-params["gamma"] / 7))
            return (susceptible - fall_ill, infected + fall_ill - recover, reported + recover), None

        return jax.lax.scan(day, (*state[:2], 0.0), jax.random.split(key, 7))[0]

    def observe(state, params, row):
        return dist.NegativeBinomial2(params["rho"] * state[2] + 0.1, params["k"])

    return gl.Model(PRIORS["consett"], gl.state_space(start, step, observe), consett_cases(folder))


def lorenz_values(folder: Path):
    return np.loadtxt(folder / "lorenz" / "data.csv")


def lorenz_flow(state, params):
    """Two steps of classic Runge-Kutta."""

    def slope(x, y, z):
        return params["s"] * (y - x), x * (params["r"] - z) - y, x * y - params["b"] * z

    def ahead(state, slopes, h):
        return tuple(own + h * change for own, change in zip(state, slopes))

    for _ in range(2):
        first = slope(*state)
        second = slope(*ahead(state, first, 0.025))
        third = slope(*ahead(state, second, 0.025))
        fourth = slope(*ahead(state, third, 0.05))
        mean = [a + 2 * b + 2 * c + d for a, b, c, d in zip(first, second, third, fourth)]
        state = ahead(state, mean, 0.05 / 6)
    return state


def lorenz(folder: Path):
    def step(key, state, params, row):
        shocks = 0.3 * jax.random.normal(key, (3,))
        return tuple(own + shock for own, shock in zip(lorenz_flow(state, params), shocks))

    def observe(state, params, row):
        return dist.Normal(state[0], params["noise"])

    steps = gl.state_space(lambda key, params: LORENZ_START, step, observe)
    return gl.Model(PRIORS["lorenz"], steps, lorenz_values(folder))


def van_der_pol(folder: Path):
    """Its first value is at time 0, so the first step takes no time."""
    from glabcjax.problems import oscillator

    def step(key, state, params, row):
        normals = jax.random.normal(key, (oscillator.STEPS_A_UNIT, 2))
        return oscillator.advance(params, state, normals, row["dt"])

    def observe(state, params, row):
        return dist.Normal(state[0], params["sigma"])

    paper = gl.problems.van_der_pol(epsilon=None)
    positions = pandas.Series(paper.observed, np.arange(len(paper.observed)))
    steps = gl.state_space(lambda key, params: oscillator.START, step, observe, t0=0)
    return gl.Model(paper.space.prior, steps, positions)


def reference(folder: Path, name: str) -> pandas.DataFrame:
    return pandas.read_csv(folder / name / "reference.csv.gz")


def case(build, key, folder: Path):
    name = build.__name__
    return from_table(build(folder), reference(folder, name), LOG_EVIDENCE[name])


BUILDERS = {own.__name__: own for own in (ricker, blowflies, consett, lorenz, van_der_pol)}
MODELS = {name: functools.partial(case, build) for name, build in BUILDERS.items()}
