"""The models of `posteriordb.py` as ordinary NumPyro programs, which have exact answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample

import glabcjax as gl
from registry.posteriordb import SIMULATED, interaction, read
from registry.references import Case


def regression(design, beta, sigma):
    def model(y):
        slopes = sample("beta", dist.Normal(0, beta).expand([design.shape[1]]))
        sample("y", dist.Normal(design @ slopes, sample("sigma", sigma)), obs=y)

    return model


def kidiq(data):
    return regression(interaction(data["mom_hs"], data["mom_iq"]), 300, dist.HalfCauchy(2.5))


def earnings(data):
    return regression(interaction(data["height"], data["male"]), 30, dist.HalfNormal(10))


def mesquite(data):
    sizes = [data[name] for name in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    design = np.column_stack([np.ones(data["N"]), *np.log(sizes), data["group"]])
    return regression(design, 10, dist.HalfNormal(10))


def blr(data):
    return regression(data["X"], 10, dist.HalfNormal(10))


def diamonds(data):
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)

    def model(y):
        b = sample("b", dist.Normal(0, 1).expand([design.shape[1]]))
        intercept = sample("Intercept", dist.StudentT(3, 8, 10))
        sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
        sample("y", dist.Normal(intercept + design @ b, sigma), obs=y)

    return model


def arma(data):
    def model(y):
        mu = sample("mu", dist.Normal(0, 10))
        phi = sample("phi", dist.Normal(0, 2))
        theta = sample("theta", dist.Normal(0, 2))
        sigma = sample("sigma", dist.HalfCauchy(2.5))

        def step(last, value):
            mean = mu + phi * last[0] + theta * last[1]
            return (value, value - mean), mean

        sample("y", dist.Normal(jax.lax.scan(step, (mu, 0.0), y)[1], sigma), obs=y)

    return model


def garch(data):
    def model(y):
        mu = sample("mu", dist.Normal(0, 10))
        alpha0 = sample("alpha0", dist.Uniform(0, 20))
        alpha1 = sample("alpha1", dist.Beta(1, 2))
        beta = (1 - alpha1) * sample("share", dist.Uniform(0, 1))

        def step(variance, value):
            return alpha0 + alpha1 * (value - mu) ** 2 + beta * variance, variance

        variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2), y)[1]
        sample("y", dist.Normal(mu, variances**0.5), obs=y)

    return model


def eight_schools(data):
    def model(y):
        mu = sample("mu", dist.Normal(0, 5))
        tau = sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", 8):
            sample("y", dist.Normal(mu + tau * sample("z", dist.Normal()), data["sigma"]), obs=y)

    return model


def gp_regr(data):
    squares = (data["x"][:, None] - data["x"]) ** 2

    def model(y):
        rho = sample("rho", dist.Gamma(25, 4))
        alpha = sample("alpha", dist.HalfNormal(2))
        sigma = sample("sigma", dist.HalfNormal(1))
        covariance = alpha**2 * jnp.exp(-squares / (2 * rho**2)) + sigma * jnp.eye(len(squares))
        sample("y", dist.MultivariateNormal(0.0, covariance), obs=y)

    return model


def hmm(data):
    """The hidden states are summed out: each value is a mixture, given those before it."""

    def model(y):
        to_first = sample("to_first", dist.Uniform().expand([2]))
        states = dist.Normal(sample("mu", dist.Normal(np.array([3.0, 10.0]), 1)), 1)
        moves = jnp.stack([to_first, 1 - to_first], axis=1)

        def step(chances, value):
            return jax.nn.softmax(jnp.log(chances) + states.log_prob(value)) @ moves, chances

        chances = jax.lax.scan(step, jnp.full(2, 0.5), y)[1]
        mixture = dist.MixtureSameFamily(dist.Categorical(chances), states.expand(chances.shape))
        sample("y", mixture, obs=y)

    return model


def gauss_mix(data):
    def model(y):
        mu = sample("mu", dist.Normal(0, 2).expand([2]))
        sigma = sample("sigma", dist.HalfNormal(2).expand([2]))
        theta = sample("theta", dist.Beta(5, 5))
        which = dist.Categorical(jnp.stack([theta, 1 - theta]))
        with numpyro.plate("value", data["N"]):
            sample("y", dist.MixtureSameFamily(which, dist.Normal(jnp.sort(mu), sigma)), obs=y)

    return model


PROGRAMS = {
    fn.__name__: fn
    for fn in (
        *(kidiq, earnings, mesquite, blr, diamonds, arma),
        *(garch, eight_schools, gp_regr, hmm, gauss_mix),
    )
}


def case(name, key, folder):
    data, reference = read(folder, name)
    *_, observed, columns = SIMULATED[name](data)
    return Case(gl.from_numpyro(PROGRAMS[name](data), args=(observed,)), lambda: reference, columns)


MODELS = {name: functools.partial(case, name) for name in PROGRAMS}
