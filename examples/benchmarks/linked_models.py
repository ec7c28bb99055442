"""Models whose outputs are correlated in ways that their order does not show."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from applied_models import design
from everyday_models import simulated

SITES = np.random.default_rng(31).uniform(size=(120, 2))
DISTANCES = np.linalg.norm(SITES[:, None] - SITES, axis=2)
SCHOOLS = np.random.default_rng(32).integers(40, size=300)
RATERS = np.random.default_rng(33).integers(25, size=300)
PUPILS = design(34, 300, 3)
DRIVERS = design(35, 200, 4)


def normal_model(prior, truth, moments):
    """`moments` gives the outputs' mean and covariance."""

    def simulator(key, params):
        return dist.MultivariateNormal(*moments(params)).sample(key)

    def log_likelihood(observed, params):
        return dist.MultivariateNormal(*moments(params)).log_prob(observed)

    return simulated(prior, truth, simulator, log_likelihood)


def soil_samples(params):
    """A Gaussian process with a nugget, at 120 scattered sites."""
    smooth = params["sd"] ** 2 * jnp.exp(-DISTANCES / params["range"])
    return jnp.full(120, params["mean"]), smooth + params["nugget"] ** 2 * jnp.eye(120)


def marked_essays(params):
    """300 pupils in no order, with the effects of 40 schools and 25 raters integrated out."""
    schools = params["school_sd"] ** 2 * (SCHOOLS[:, None] == SCHOOLS)
    raters = params["rater_sd"] ** 2 * (RATERS[:, None] == RATERS)
    return PUPILS @ params["beta"], schools + raters + params["sigma"] ** 2 * jnp.eye(300)


def sales_errors(key, params):
    """A regression on 200 weeks, whose errors follow an autoregression."""

    def step(last, shock):
        return (params["rho"] * last + params["sigma"] * shock,) * 2

    return DRIVERS @ params["beta"] + jax.lax.scan(step, 0.0, jax.random.normal(key, (200,)))[1]


def sales_errors_likelihood(observed, params):
    errors = observed - DRIVERS @ params["beta"]
    expected = params["rho"] * jnp.pad(errors[:-1], (1, 0))
    return dist.Normal(expected, params["sigma"]).log_prob(errors).sum()


MODELS = {
    "soil_samples": normal_model(
        {
            "mean": dist.Normal(0, 10),
            "sd": dist.LogNormal(0, 1),
            "range": dist.LogNormal(-2, 1),
            "nugget": dist.LogNormal(-1, 1),
        },
        {"mean": 3.0, "sd": 1.2, "range": 0.2, "nugget": 0.5},
        soil_samples,
    ),
    "marked_essays": normal_model(
        {"beta": dist.Normal(0, 10).expand([3])}
        | {name: dist.LogNormal(0, 1) for name in ("school_sd", "rater_sd", "sigma")},
        {"beta": np.array([5.0, 0.6, -0.3]), "school_sd": 1.0, "rater_sd": 0.5, "sigma": 0.8},
        marked_essays,
    ),
    "sales_errors": simulated(
        {
            "beta": dist.Normal(0, 10).expand([4]),
            "rho": dist.Uniform(-1, 1),
            "sigma": dist.HalfNormal(5),
        },
        {"beta": np.array([10.0, 1.0, -0.5, 0.3]), "rho": 0.8, "sigma": 1.0},
        sales_errors,
        sales_errors_likelihood,
    ),
}
