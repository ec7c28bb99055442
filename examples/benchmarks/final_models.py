"""Two models of new kinds, written after the last change to the method."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from applied_models import design
from everyday_models import simulated
from jax.scipy.special import logsumexp

DEPTHS = design(71, 60, 2)


def shares(params):
    return dist.Dirichlet(jnp.exp(DEPTHS @ params["beta"]))


def sediments(key, params):
    """The shares of sand, silt and clay at 60 depths, which add up to one."""
    return shares(params).sample(key)


def sediments_likelihood(observed, params):
    return shares(params).log_prob(observed).sum()


def ward_census(key, params):
    """Patients in a ward on 200 nights. Each stays another night by chance, and new ones arrive."""

    def night(count, key):
        stay_key, arrival_key = jax.random.split(key)
        staying = jax.random.binomial(stay_key, count, params["stay"])
        count = staying + jax.random.poisson(arrival_key, params["arrivals"])
        return count, count

    return jax.lax.scan(night, jnp.zeros(()), jax.random.split(key, 200))[1]


def ward_census_likelihood(observed, params):
    counts = np.asarray(observed, int)[:, None]
    before = np.vstack([[0], counts[:-1]])
    staying = np.arange(counts.max() + 1)
    logs = dist.Binomial(before, params["stay"]).log_prob(np.minimum(staying, before))
    logs += dist.Poisson(params["arrivals"]).log_prob(np.maximum(counts - staying, 0))
    return logsumexp(jnp.where(staying <= np.minimum(before, counts), logs, -jnp.inf), axis=1).sum()


MODELS = {
    "sediments": simulated(
        {"beta": dist.Normal(0, 1.5).expand([2, 3])},
        {"beta": np.array([[1.2, 1.8, 0.9], [-0.6, 0.2, 0.7]])},
        sediments,
        sediments_likelihood,
    ),
    "ward_census": simulated(
        {"stay": dist.Uniform(0, 1), "arrivals": dist.LogNormal(0, 1.5)},
        {"stay": 0.7, "arrivals": 2.0},
        ward_census,
        ward_census_likelihood,
    ),
}
