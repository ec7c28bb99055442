"""Models by trial, each with its likelihood, which only its reference answer uses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import glabcjax as gl
from registry import diffusion
from registry.references import Case


def by_nuts(program, start):
    kernel = NUTS(program, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return np.hstack([own.reshape(len(own), -1) for own in by_name(mcmc.get_samples())])


def by_name(draws):
    return [draws[name] for name in sorted(draws)]


def skewed_regression(seed):
    """200 rows, three covariates in their own units, vague priors and Gumbel noise."""
    rng = np.random.default_rng(seed)
    table = {
        "age": rng.uniform(20, 70, 200),
        "dose": rng.lognormal(0, 0.5, 200),
        "treated": rng.random(200) < 0.4,
    }
    prior = {"beta": dist.Normal(0, 10).expand([4]), "scale": dist.HalfNormal(5)}

    def noise(params, row):
        first, age, dose, treated = params["beta"]
        mean = first + age * row["age"] + dose * row["dose"] + treated * row["treated"]
        return dist.Gumbel(mean, params["scale"])

    def exact():
        params = {name: numpyro.sample(name, own) for name, own in prior.items()}
        numpyro.sample("y", noise(params, table), obs=observed)

    truth = {"beta": jnp.array([3.0, 0.1, -2.0, 1.0]), "scale": 1.5}
    observed = noise(truth, table).sample(jax.random.key(seed))
    trial = gl.per_trial(lambda key, params, row: noise(params, row).sample(key), table)
    return Case(gl.Model(prior, trial, observed), lambda: by_nuts(exact, truth), by_name)


def hierarchy(params_of, simulator, log_density, truth, seed):
    """`params_of()` is a NumPyro program that gives each trial's parameters."""

    def learnt(observed):
        params = params_of()
        with numpyro.plate("trials", max(np.size(own) for own in params.values())):
            return numpyro.sample(
                "y", gl.Simulated(simulator, params, per_trial=True), obs=observed
            )

    def exact():
        numpyro.factor("y", log_density(observed, params_of()).sum())

    with numpyro.handlers.trace() as trace:
        numpyro.handlers.seed(numpyro.handlers.substitute(learnt, truth), seed)(None)
    start = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
    observed = start.pop("y")
    return Case(gl.from_numpyro(learnt, args=(observed,)), lambda: by_nuts(exact, start), by_name)


def subjects(seed):
    """20 subjects in the drift-diffusion model, with 50 trials in each of two conditions."""
    subject = np.repeat(np.arange(20), 100)
    condition = np.tile([0, 1], 1000)

    def params_of():
        means = numpyro.sample("means", dist.Normal(jnp.array([0.5, 0.3, -1]), 0.5))
        spreads = numpyro.sample("spreads", dist.HalfNormal(jnp.array([0.5, 0.3, 0.3])))
        effect = numpyro.sample("effect", dist.Normal(0, 1))
        w = numpyro.sample("w", dist.Uniform(0.3, 0.7))
        with numpyro.plate("subjects", 20):
            z = numpyro.sample("z", dist.Normal().expand([3]).to_event(1))
        v, log_a, log_ndt = (means + spreads * z)[subject].T
        return {"v": v + effect * condition, "a": jnp.exp(log_a), "w": w, "ndt": jnp.exp(log_ndt)}

    truth = {
        "means": jnp.array([0.4, 0.35, -1.0]),
        "spreads": jnp.array([0.4, 0.2, 0.2]),
        "effect": 0.7,
        "w": 0.45,
    }
    return hierarchy(params_of, diffusion.signed_time, diffusion.log_density, truth, seed)


def groups(seed, count=80, usual=10):
    """Overdispersed counts in groups of 1 to 40."""
    group = np.repeat(
        np.arange(count), np.random.default_rng(seed).geometric(1 / usual, count).clip(1, 40)
    )

    def params_of():
        mu = numpyro.sample("mu", dist.Normal(1, 1))
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        shape = numpyro.sample("shape", dist.LogNormal(1, 0.7))
        with numpyro.plate("groups", count):
            z = numpyro.sample("z", dist.Normal())
        return {"mean": jnp.exp(mu + tau * z)[group], "shape": shape}

    def noise(params):
        return dist.NegativeBinomial2(params["mean"], params["shape"])

    return hierarchy(
        params_of,
        lambda key, params: noise(params).sample(key),
        lambda observed, params: noise(params).log_prob(observed),
        {"mu": 1.5, "tau": 0.6, "shape": 4.0},
        seed,
    )


MODELS = {
    "skewed_regression": skewed_regression,
    "subjects": subjects,
    "groups": groups,
    "thousand_groups": functools.partial(groups, count=1000, usual=3),
}
