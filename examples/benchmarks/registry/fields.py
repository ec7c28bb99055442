"""Values that are laid out in space or on a network."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from registry.references import design, normal_model, problem, simulated

MODELS = {}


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


MODELS["companion"] = simulated(
    {"offset": dist.Uniform(-6, 6).expand([2])},
    {"offset": np.array([3.0, -2.0])},
    companion,
    companion_likelihood,
)


SIDE = 64
WAVES = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE) * SIDE] * 2))


def spectrum(params):
    return params["amplitude"] * (1 + (WAVES / params["knee"]) ** 2) ** (-params["slope"] / 2)


def field(key, params):
    return jnp.fft.ifft2(jnp.fft.fft2(jax.random.normal(key, WAVES.shape)) * spectrum(params)).real


def whittle(observed, params):
    power = abs(jnp.fft.fft2(observed)) ** 2 / WAVES.size
    return -jnp.sum(jnp.log(spectrum(params)) + 0.5 * power / spectrum(params) ** 2)


MODELS["field"] = simulated(
    {
        "amplitude": dist.LogNormal(0, 1),
        "slope": dist.Uniform(0, 3),
        "knee": dist.LogNormal(1.5, 0.7),
    },
    {"amplitude": 1.3, "slope": 1.5, "knee": 4.0},
    field,
    whittle,
)


SITES = np.random.default_rng(31).uniform(size=(120, 2))
DISTANCES = np.linalg.norm(SITES[:, None] - SITES, axis=2)


def soil_samples(params):
    """A Gaussian process with a nugget, at 120 scattered sites."""
    smooth = params["sd"] ** 2 * jnp.exp(-DISTANCES / params["range"])
    return jnp.full(120, params["mean"]), smooth + params["nugget"] ** 2 * jnp.eye(120)


MODELS["soil_samples"] = normal_model(
    {
        "mean": dist.Normal(0, 10),
        "sd": dist.LogNormal(0, 1),
        "range": dist.LogNormal(-2, 1),
        "nugget": dist.LogNormal(-1, 1),
    },
    {"mean": 3.0, "sd": 1.2, "range": 0.2, "nugget": 0.5},
    soil_samples,
)


def neighbour_weights(seed, count):
    """Links each random point with its three nearest, both ways. Rows sum to one."""
    centres = np.random.default_rng(seed).uniform(size=(count, 2))
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    ranks = distances.argsort(axis=1).argsort(axis=1)
    near = (ranks >= 1) & (ranks <= 3)
    linked = near | near.T
    return linked / linked.sum(axis=1, keepdims=True)


DISTRICTS = design(17, 80, 3)
NEIGHBOURS = neighbour_weights(18, 80)
NEIGHBOUR_EIGENVALUES = np.linalg.eigvals(NEIGHBOURS).real


def district_crime(key, params):
    """Crime rates in 80 irregular districts, each raised by the mean rate of its neighbours."""
    local = dist.Normal(DISTRICTS @ params["beta"], params["sigma"]).sample(key)
    return jnp.linalg.solve(jnp.eye(80) - params["rho"] * NEIGHBOURS, local)


def district_crime_likelihood(observed, params):
    local = observed - params["rho"] * (NEIGHBOURS @ observed)
    log_jacobian = jnp.log1p(-params["rho"] * NEIGHBOUR_EIGENVALUES).sum()
    log_local = dist.Normal(DISTRICTS @ params["beta"], params["sigma"]).log_prob(local)
    return log_local.sum() + log_jacobian


MODELS["district_crime"] = simulated(
    {
        "beta": dist.Normal(0, 100).expand([3]),
        "rho": dist.Uniform(-1, 1),
        "sigma": dist.HalfCauchy(10),
    },
    {"beta": np.array([20.0, -6.0, -4.0]), "rho": 0.5, "sigma": 8.0},
    district_crime,
    district_crime_likelihood,
)


AGES = np.random.default_rng(3).normal(size=30)
CLUBS = np.random.default_rng(4).integers(3, size=30)


def ties(params):
    alike = CLUBS[:, None] == CLUBS
    logits = params["base"] + params["club"] * alike - params["age"] * abs(AGES[:, None] - AGES)
    return dist.Bernoulli(logits=logits)


def friendships(key, params):
    """A symmetric matrix of the ties among 30 people."""
    upper = jnp.triu(ties(params).sample(key), 1)
    return upper + upper.T


def friendships_likelihood(observed, params):
    return jnp.triu(ties(params).log_prob(observed), 1).sum()


MODELS["friendships"] = simulated(
    {name: dist.Normal(0, 2) for name in ("base", "club", "age")},
    {"base": -1.0, "club": 1.5, "age": 0.7},
    friendships,
    friendships_likelihood,
)


PLOTS = np.linspace(-10, 10, 11)


def smooth_rates(params):
    gaps = (PLOTS[:, None] - PLOTS) / params["rho"]
    covariance = jnp.exp(-(gaps**2) / 2) + 1e-5 * jnp.eye(len(PLOTS))
    logs = params["alpha"] * jnp.linalg.cholesky(covariance) @ params["z"]
    return dist.Poisson(jnp.exp(jnp.minimum(logs, 15)))


MODELS["smooth_rates"] = problem(
    {"rho": dist.Gamma(25, 4), "alpha": dist.HalfNormal(2), "z": dist.Normal().expand([11])},
    {
        "rho": 5.6,
        "alpha": 3.0,
        "z": np.array([1.3, 0.1, -0.6, -0.8, 0.3, 1, 1.2, 0, -0.5, 0, 0]),
    },
    smooth_rates,
)
