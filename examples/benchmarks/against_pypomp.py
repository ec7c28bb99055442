"""The filter and `infer`, beside pypomp's filter and particle MCMC: `pip install pypomp`.

`filters` takes pypomp's own models of cholera and measles, at its parameters. `posteriors` takes
Ricker and Consett from the folder of their data. There pypomp's chains are given all
that can be known: a start at the posterior, its covariance, and a fitting number of particles.
Run it with no compilation cache, since the time of `infer` includes compiling.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import pomp_models
import pypomp
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import log_density
from registry import state_spaces

import glabcjax as gl

REPEATS = {1000: 5, 5000: 2}  # for each number of particles
# Near the best for a random walk on a noisy likelihood (Sherlock and others, 2015).
STEP, VARIANCE = 2.5, 2.0
PILOT_PARTICLES = 256
FEWEST_PARTICLES = 100  # with a few dozen, the noise has a heavy tail and the chains stick
CHAINS = 8
ITERATIONS = {"ricker": 2000, "consett": 800}


def timed(fn, *arguments):
    """The result, and the seconds of the CPU and of the wall."""
    began = np.array([time.process_time(), time.perf_counter()])
    result = jax.block_until_ready(fn(*arguments))
    return result, np.array([time.process_time(), time.perf_counter()]) - began


def their_cholera():
    return pypomp.models.dhaka()


def their_measles():
    towns = pypomp.models.UKMeasles
    fitted = pypomp.PompParameters(towns.AK_mles()["London"].to_dict())
    return towns.pomp("London", fitted, clean=True)


def filters(name: str):
    pomp = {"cholera": their_cholera, "measles": their_measles}[name]()
    struct = pomp.to_struct()
    theta = pomp.theta.to_jax_array(pomp.canonical_param_names)
    arrays = pomp_models.arrays_of(pomp)
    params = pomp_models.fitted(arrays)
    # As in pypomp, no parameter is a constant that the compiler could fold.
    all_free = {name: dist.Normal(value) for name, value in params.items()}
    model = getattr(pomp_models, name)(arrays, all_free)
    log_likelihood = jax.jit(model.log_likelihood, static_argnames="num_particles")

    def ours(key, count):
        return log_likelihood(key, params, num_particles=count)

    def theirs(key, count):
        return pypomp.functional.pfilter(struct, theta, count, key[None, None])["logLik"][0, 0]

    for count, repeats in REPEATS.items():
        keys = jax.random.split(jax.random.key(count), repeats + 1)
        runs = [[timed(fn, key, count) for fn in (ours, theirs)] for key in keys]
        logs = np.array([[log for log, _ in pair] for pair in runs], float)
        seconds = np.median([[own for _, own in pair] for pair in runs[1:]], axis=0)
        errors = logs.std(axis=0, ddof=1) / len(logs) ** 0.5
        yield {
            "model": name,
            "particles": count,
            "gl": f"{logs[:, 0].mean():.1f} ± {errors[0]:.1f}",
            "pypomp": f"{logs[:, 1].mean():.1f} ± {errors[1]:.1f}",
            "gl's CPU seconds": seconds[0, 0],
            "pypomp's": seconds[1, 0],
            "ratio, CPU": seconds[1, 0] / seconds[0, 0],
            "ratio, wall": seconds[1, 1] / seconds[0, 1],
        }


def their_ricker():
    def rinit(theta_, key, covars, t0):
        return {"x": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):  # noqa: N803
        x = X_["x"]
        noise = theta_["sigma"] * jax.random.normal(key, x.shape)
        return {"x": theta_["log_r"] + x - jnp.exp(x) + noise}

    def dmeas(Y_, X_, theta_, covars, t):  # noqa: N803
        return jax.scipy.stats.poisson.logpmf(Y_["y"], theta_["phi"] * jnp.exp(X_["x"]))

    return {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "statenames": ["x"], "nstep": 1}


def their_consett():
    town = 38_000
    binomial = pypomp.random.fast_binomial

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(town * theta_["eta"]), "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):  # noqa: N803
        first, second = jax.random.split(key)
        ill = binomial(first, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / town * dt))
        well = binomial(second, X_["I"], jnp.full_like(ill, -jnp.expm1(-theta_["gamma"] * dt)))
        return {"S": X_["S"] - ill, "I": X_["I"] + ill - well, "H": X_["H"] + well}

    def dmeas(Y_, X_, theta_, covars, t):  # noqa: N803
        mean, size = theta_["rho"] * X_["H"] + 0.1, theta_["k"]
        return jax.scipy.stats.nbinom.logpmf(Y_["y"], size, size / (size + mean))

    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas, "statenames": ["S", "I", "H"]}
    return parts | {"nstep": 7, "accumvars": ["H"]}


def their_model(name: str, model: gl.Model, reference: pandas.DataFrame):
    """With our model's data and prior. Its chains move in the logarithms of the parameters."""

    def dprior(theta_):
        density, _ = log_density(model.space.prior.program, (), {}, theta_)
        return jnp.where(jnp.isnan(model.space.encode(theta_, key)).any(), -jnp.inf, density)

    key = jax.random.key(0)
    observed = np.asarray(model.observed, float)
    return pypomp.Pomp(
        ys=pandas.DataFrame({"y": observed}, np.arange(1.0, len(observed) + 1)),
        theta=pypomp.PompParameters(reference.median().to_dict()),
        t0=0.0,
        dprior=dprior,
        par_trans=pypomp.ParTrans(
            lambda theta: jax.tree.map(jnp.log, theta), lambda theta: jax.tree.map(jnp.exp, theta)
        ),
        **{"ricker": their_ricker, "consett": their_consett}[name](),
    )


def their_chains(name: str, model: gl.Model, reference: pandas.DataFrame, length: float):
    pomp = their_model(name, model, reference)
    struct, names = pomp.to_struct(), pomp.canonical_param_names
    starts = jnp.asarray(reference[names].sample(CHAINS, random_state=0).to_numpy())
    keys = jax.random.split(jax.random.key(0), (CHAINS, 24))
    pilot = pypomp.functional.pfilter(struct, starts, PILOT_PARTICLES, keys)["logLik"]
    count = int(PILOT_PARTICLES * np.median(pilot.var(axis=1, ddof=1)) / VARIANCE)
    count = max(count, FEWEST_PARTICLES)
    covariance = np.log(reference[names]).cov().to_numpy() * STEP**2 / len(names)
    proposal = pypomp.MVNRWFull(covariance, names)
    iterations = int(length * ITERATIONS[name])

    def run(starts, keys):
        return pypomp.functional.pmcmc(struct, starts, proposal, count, iterations, keys)[2:]

    arguments = starts, jax.random.split(jax.random.key(1), CHAINS)
    compiled, compiling = timed(lambda: jax.jit(run).lower(*arguments).compile())
    (draws, accepted), seconds = timed(compiled, *arguments)
    shift = abs(np.median(draws, axis=(0, 1)) - reference[names].median()) / reference[names].std()
    print(
        f"{name}: pypomp takes {count} particles, accepts {accepted.mean() / iterations:.0%}, "
        f"compiles in {compiling[0]:.1f} s, and is {shift.max():.2f} sd from the reference"
    )
    return np.log(np.asarray(draws, float)), seconds, compiling


def least_effective_size(draws: np.ndarray) -> tuple[float, float]:
    """Among the parameters, and its relative error by leaving out each chain in turn."""
    without = [np.delete(draws, chain, axis=0) for chain in range(len(draws))]
    logs = np.log([effective_sample_size(rest).min() for rest in without])
    return effective_sample_size(draws).min(), logs.std() * (len(draws) - 1) ** 0.5


def posteriors(name: str, folder: Path, length: float):
    model = state_spaces.BUILDERS[name](folder)

    def infer(key):
        posterior = gl.infer(key, model, progress=False)
        assert posterior.method == "exact"
        return posterior.checks.figure["the effective draws are enough"]

    ours = {"first": timed(infer, 0), "second": timed(infer, 1)}
    draws, their_seconds, compiling = their_chains(
        name, model, state_spaces.reference(folder, name), length
    )
    their_size, error = least_effective_size(draws)
    theirs = their_size / their_seconds
    for call, (size, seconds) in ours.items():
        yield {
            "model": name,
            "call of infer": call,
            "CPU seconds": seconds[0],
            "draws a second": size / seconds[0],
            "pypomp's, compiled": f"{theirs[0]:.1f} ± {error:.0%}",
            "ratio, CPU": size / seconds[0] / theirs[0],
            "ratio, wall": size / seconds[1] / theirs[1],
            "wall, with its compiling": (compiling[1] + size / theirs[1]) / seconds[1],
        }


def show(rows) -> None:
    print(pandas.DataFrame(rows).to_string(index=False, float_format="%.2f"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, only the filters run")
    names = ["ricker", "consett", "cholera", "measles"]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--length", type=float, default=1, help="a multiple of the chains' length")
    options = parser.parse_args()
    for name in options.models:
        if name not in ITERATIONS:
            show(filters(name))
        elif options.folder:
            show(posteriors(name, options.folder, options.length))


if __name__ == "__main__":
    main()
