"""Models that summaries find hard, each with an exact answer. They map a seed to both."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import by_importance, by_nuts, problem, simulated

import glabcjax as gl

STEPS = 500
COVARIATES = np.column_stack([np.ones(3000), np.random.default_rng(0).normal(size=(3000, 3))])
SIDE = 64
WAVES = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE) * SIDE] * 2))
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
    return params["amplitude"] * (1 + (WAVES / params["knee"]) ** 2) ** (-params["slope"] / 2)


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
    return model, lambda: by_nuts(prior, log_likelihood, truth)


def coupled_series(key, params):
    def step(last, shock):
        return (params["A"] @ last + params["sigma"] * shock,) * 2

    return jax.lax.scan(step, jnp.zeros(2), jax.random.normal(key, (150, 2)))[1]


def coupled_series_likelihood(observed, params):
    before = jnp.vstack([jnp.zeros(2), observed[:-1]])
    return dist.Normal(before @ params["A"].T, params["sigma"]).log_prob(observed).sum()


def pair_of_spots(params):
    """On a torus of 32 × 32 pixels, with the brighter at the origin."""
    pixels = np.moveaxis(np.indices((32, 32)), 0, -1)

    def spot(place):
        return jnp.exp(-(((pixels - place + 16) % 32 - 16) ** 2).sum(axis=-1) / 4)

    return 6 * spot(0) + 3 * spot(params["offset"])


def companion(key, params):
    """The pair lies anywhere, so neither the mean image nor the spectrum tells left from right."""
    place, noise = jax.random.split(key)
    image = jnp.roll(pair_of_spots(params), jax.random.randint(place, (2,), 0, 32), (0, 1))
    return image + jax.random.normal(noise, (32, 32))


def companion_likelihood(observed, params):
    pair = pair_of_spots(params)
    overlaps = jnp.fft.ifft2(jnp.fft.fft2(observed) * jnp.fft.fft2(pair).conj()).real
    return jax.scipy.special.logsumexp(overlaps) - (pair**2).sum() / 2


MODELS = {
    "companion": simulated(
        {"offset": dist.Uniform(-6, 6).expand([2])},
        {"offset": np.array([3.0, -2.0])},
        companion,
        companion_likelihood,
    ),
    "aftershocks": aftershocks,
    "coupled_series": simulated(
        {"A": dist.Normal(0, 0.5).expand([2, 2]), "sigma": dist.LogNormal(0, 1).expand([2])},
        {"A": np.array([[0.6, -0.3], [0.4, 0.5]]), "sigma": np.array([0.5, 1.5])},
        coupled_series,
        coupled_series_likelihood,
    ),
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
        {
            "amplitude": dist.LogNormal(0, 1),
            "slope": dist.Uniform(0, 3),
            "knee": dist.LogNormal(1.5, 0.7),
        },
        {"amplitude": 1.3, "slope": 1.5, "knee": 4.0},
        field,
        whittle,
    ),
    "fifty": problem(
        {"beta": dist.Normal(0, 1).expand([50])},
        {"beta": np.linspace(-1.5, 1.5, 50)},
        lambda p: dist.Normal(MIXING @ p["beta"], 1),
    ),
    "sixty_groups": problem(
        {"mu": dist.Normal(0, 5), "tau": dist.HalfNormal(3), "z": dist.Normal().expand([60])},
        {"mu": 2.0, "tau": 1.0, "z": np.random.default_rng(2).normal(size=60)},
        lambda p: dist.Normal((p["mu"] + p["tau"] * p["z"])[:, None], 1.5).expand([60, 5]),
    ),
    "long_sample": problem(
        {"mu": dist.Normal(0, 5), "sigma": dist.LogNormal(0, 1)},
        {"mu": 1.0, "sigma": 2.0},
        lambda p: dist.Normal(p["mu"], p["sigma"]).expand([4000]),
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
