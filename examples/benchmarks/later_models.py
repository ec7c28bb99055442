"""Models that were written to try the method on new kinds of data, each with an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import simulated

AGES = np.random.default_rng(3).normal(size=30)
CLUBS = np.random.default_rng(4).integers(3, size=30)
WAITS = np.random.default_rng(5).exponential(size=200)


def recaptures(key, params):
    """200 marked animals at six later visits. One that is not seen may be dead, or missed."""
    lives, sightings = jax.random.uniform(key, (2, 200, 6))
    alive = jnp.cumprod(lives < params["survival"], axis=1)
    return alive * (sightings < params["detection"])


def recaptures_likelihood(observed, params):
    survival, detection = params["survival"], params["detection"]
    # By the number of visits that an animal lived to.
    lived = jnp.arange(7)
    log_lives = lived * jnp.log(survival) + (lived < 6) * jnp.log1p(-survival)
    terms = dist.Bernoulli(detection).log_prob(observed)
    log_seen = jnp.pad(jnp.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    last_seen = (observed * lived[1:]).max(axis=1, keepdims=True)
    joint = jnp.where(lived >= last_seen, log_lives + log_seen, -jnp.inf)
    return jax.scipy.special.logsumexp(joint, axis=1).sum()


def rankings(key, params):
    """80 judges list five items, best first. The first item's worth is zero."""
    worth = jnp.pad(params["worth"], (1, 0))
    return jnp.argsort(-worth - jax.random.gumbel(key, (80, 5)), axis=1)


def rankings_likelihood(observed, params):
    worth = jnp.pad(params["worth"], (1, 0))[jnp.asarray(observed, int)]
    return (worth - jax.lax.cumlogsumexp(worth, axis=1, reverse=True)).sum()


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


def relaxation(params, last, wait):
    kept = jnp.exp(-params["rate"] * wait)
    spread = params["sigma"] * jnp.sqrt(-jnp.expm1(-2 * params["rate"] * wait))
    return dist.Normal(params["mean"] + kept * (last - params["mean"]), spread)


def uneven_times(key, params):
    """An Ornstein-Uhlenbeck process, seen after waits that differ."""

    def step(last, pair):
        return (relaxation(params, last, pair[1]).sample(pair[0]),) * 2

    return jax.lax.scan(step, 0.0, (jax.random.split(key, len(WAITS)), WAITS))[1]


def uneven_times_likelihood(observed, params):
    return relaxation(params, jnp.pad(observed[:-1], (1, 0)), WAITS).log_prob(observed).sum()


MODELS = {
    "recaptures": simulated(
        {"survival": dist.Uniform(), "detection": dist.Uniform().expand([6])},
        {"survival": 0.8, "detection": np.array([0.5, 0.3, 0.6, 0.4, 0.7, 0.5])},
        recaptures,
        recaptures_likelihood,
    ),
    "rankings": simulated(
        {"worth": dist.Normal(0, 2).expand([4])},
        {"worth": np.array([0.8, -0.5, 1.5, 0.2])},
        rankings,
        rankings_likelihood,
    ),
    "friendships": simulated(
        {name: dist.Normal(0, 2) for name in ("base", "club", "age")},
        {"base": -1.0, "club": 1.5, "age": 0.7},
        friendships,
        friendships_likelihood,
    ),
    "uneven_times": simulated(
        {"mean": dist.Normal(0, 3), "rate": dist.LogNormal(-1, 1), "sigma": dist.LogNormal(0, 1)},
        {"mean": 1.0, "rate": 0.4, "sigma": 1.5},
        uneven_times,
        uneven_times_likelihood,
    ),
}
