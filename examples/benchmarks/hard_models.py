"""Models that summaries find hard, each with an exact answer. They map a seed to both."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import by_importance, problem, simulated

STEPS = 500
COVARIATES = np.column_stack([np.ones(3000), np.random.default_rng(0).normal(size=(3000, 3))])
SIDE = 32
WAVES = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE) * SIDE] * 2)) + 1
MIXING = np.random.default_rng(1).normal(size=(100, 50)) + 0.7


def slow_state(key, params):
    shocks, errors = jax.random.normal(key, (2, STEPS))
    states = jax.lax.scan(lambda x, e: (params["rho"] * x + params["q"] * e,) * 2, 0.0, shocks)[1]
    return states + params["r"] * errors


def kalman(observed, params):
    def step(belief, value):
        mean, variance = (
            params["rho"] * belief[0],
            params["rho"] ** 2 * belief[1] + params["q"] ** 2,
        )
        total = variance + params["r"] ** 2
        gain = variance / total
        belief = mean + gain * (value - mean), (1 - gain) * variance
        return belief, dist.Normal(mean, total**0.5).log_prob(value)

    return jax.lax.scan(step, (0.0, 0.0), observed)[1].sum()


def spectrum(params):
    return params["amplitude"] * (WAVES / 8) ** -params["slope"]


def field(key, params):
    return jnp.fft.ifft2(jnp.fft.fft2(jax.random.normal(key, WAVES.shape)) * spectrum(params)).real


def whittle(observed, params):
    power = abs(jnp.fft.fft2(observed)) ** 2 / WAVES.size
    return -jnp.sum(jnp.log(spectrum(params)) + 0.5 * power / spectrum(params) ** 2)


def rare_amounts(key, params):
    coins, noise = jax.random.split(key)
    amounts = jnp.exp(params["m"] + params["s"] * jax.random.normal(noise, (100,)))
    return jax.random.bernoulli(coins, params["p"], (100,)) * amounts


def rare_amounts_likelihood(observed, params):
    amounts = dist.LogNormal(params["m"], params["s"]).log_prob(jnp.maximum(observed, 1e-9))
    return jnp.where(observed > 0, jnp.log(params["p"]) + amounts, jnp.log1p(-params["p"])).sum()


def coded_gaps(key, params):
    times = jnp.exp(params["mu"] + params["sigma"] * jax.random.normal(key, (40,)))
    return jnp.where(times > 1, -999.0, times)


def coded_gaps_likelihood(observed, params):
    seen = dist.LogNormal(params["mu"], params["sigma"]).log_prob(abs(observed))
    beyond = jax.scipy.special.log_ndtr(params["mu"] / params["sigma"])
    return jnp.where(observed > 0, seen, beyond).sum()


MODELS = {
    "slow_state": simulated(
        {"rho": dist.Uniform(0, 1), "q": dist.LogNormal(-1, 1), "r": dist.LogNormal(0, 1)},
        {"rho": 0.97, "q": 0.2, "r": 1.0},
        slow_state,
        kalman,
    ),
    "logistic": problem(
        {"beta": dist.Normal(0, 2.5).expand([4])},
        {"beta": np.array([-0.5, 1.0, -0.7, 0.2])},
        lambda p: dist.Bernoulli(logits=COVARIATES @ p["beta"]),
    ),
    "field": simulated(
        {"amplitude": dist.LogNormal(0, 1), "slope": dist.Uniform(0, 2)},
        {"amplitude": 1.3, "slope": 1.2},
        field,
        whittle,
    ),
    "fifty": problem(
        {"beta": dist.Normal(0, 1).expand([50])},
        {"beta": np.linspace(-1.5, 1.5, 50)},
        lambda p: dist.Normal(MIXING @ p["beta"], 1),
    ),
    "rare_amounts": simulated(
        {"p": dist.Uniform(), "m": dist.Normal(2, 2), "s": dist.Uniform(0.2, 3)},
        {"p": 0.11, "m": 3.0, "s": 1.2},
        rare_amounts,
        rare_amounts_likelihood,
    ),
    "coded_gaps": simulated(
        {"mu": dist.Normal(-0.5, 0.5), "sigma": dist.Uniform(0.1, 1)},
        {"mu": -0.4, "sigma": 0.4},
        coded_gaps,
        coded_gaps_likelihood,
        by_importance,
    ),
    "many_decades": problem(
        {"shape": dist.Uniform(0.05, 2), "scale": dist.Uniform(0.5, 5)},
        {"shape": 0.15, "scale": 2.0},
        lambda p: dist.Gamma(p["shape"], 1 / p["scale"]).expand([30]),
        by_importance,
    ),
}
