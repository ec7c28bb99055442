"""`infer` beside NumPyro's NUTS, on posteriordb's models written as ordinary NumPyro models.

Each run has a new process, and its time runs from the model's function to the draws, compiling
included. NUTS has four chains of 1,000 draws after 1,000 of warm-up, one after another.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC, NUTS
from posteriordb import errors
from posteriordb_models import MODELS, interaction, read
from records import Records

import glabcjax as gl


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


def by_infer(seed, model, observed):
    posterior = gl.infer(seed, gl.from_numpyro(model, args=(observed,)), progress=False)
    draws = {name: v.reshape(-1, *v.shape[2:]) for name, v in posterior.samples.items()}
    facts = {"method": posterior.method, "evaluations": posterior.num_simulations}
    return draws, facts | {"warnings": [text[:40] for text in posterior.warnings]}


def by_nuts(seed, model, observed):
    numpyro.enable_validation(False)  # or a start at which arma explodes is an error
    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(seed), observed)
    return jax.device_get(mcmc.get_samples()), {}


SAMPLERS = {"infer": by_infer, "nuts": by_nuts}


def measure(folder, name, sampler, seed):
    data, reference = read(folder, name)
    _, _, observed, columns = MODELS[name](data)
    warnings.simplefilter("ignore")
    began = time.perf_counter(), time.process_time()
    draws, facts = SAMPLERS[sampler](seed, globals()[name](data), observed)
    times = {"seconds": time.perf_counter() - began[0], "cpu": time.process_time() - began[1]}
    table = np.hstack([v.reshape(len(v), -1) for v in columns(draws)]).astype(float)
    return errors(table, reference) | times | facts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=list(SAMPLERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/posteriordb_exact.jsonl"))
    parser.add_argument(
        "--here", action="store_true", help="print the first run, from this process"
    )
    arguments = parser.parse_args()
    records = Records(arguments.output)
    fresh = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for seed, name, sampler in itertools.product(
        arguments.seeds, arguments.models, arguments.samplers
    ):
        if arguments.here:
            print(json.dumps(measure(arguments.folder, name, sampler, seed)))
            sys.exit()
        if not records.has(model=name, sampler=sampler, seed=seed):
            options = ["--models", name, "--samplers", sampler, "--seeds", str(seed), "--here"]
            command = [sys.executable, __file__, arguments.folder, *options]
            printed = subprocess.run(command, env=fresh, check=True, stdout=subprocess.PIPE).stdout
            records.add(model=name, sampler=sampler, seed=seed, **json.loads(printed))
    table = {"right": "all", "shift": "max", "narrowest": "min", "widest": "max"}
    frame = records.frame().groupby(["sampler", "model"], sort=False)
    summary = frame.agg(table | {"seconds": "median", "cpu": "median"})
    print(summary.sort_index(level=0, sort_remaining=False).round(2))
    if summary.index.get_level_values(0).nunique() == 2:
        times = summary[["seconds", "cpu"]]
        print("infer over NUTS, the median:", (times.loc["infer"] / times.loc["nuts"]).median())
