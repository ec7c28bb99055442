"""What a `Likelihood` saves `sample`: effective draws for each simulation, its own included.

The walk and MALA get the best step size of a grid, chosen on a seed of their own, at no charge. The
walk's steps have the posterior's own covariance, and `early_rejection` screens that same walk.
"""

import argparse
import warnings
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
from records import Records

import glabcjax as gl
from glabcjax.problems.pelts import prior

STEPS = 2.0 ** np.arange(-2, 1.6, 0.5)  # in posterior standard deviations
MIXING = np.random.default_rng(0).normal(size=(12, 12)) / 12**0.5 + np.eye(12)


def twelve():
    """A curved map of twelve parameters, with an epsilon of twice the noise."""

    def simulator(key, params):
        theta = params["theta"]
        return theta + 0.3 * jax.numpy.sin(MIXING @ theta) + 0.15 * jax.random.normal(key, (12,))

    prior = {"theta": dist.Normal().expand([12])}
    return gl.Model(prior, simulator, np.linspace(-1, 1, 12), epsilon=0.3)


def lynx_hare():
    pelts = gl.problems.lynx_hare()
    return gl.Model(prior(), pelts.simulate, pelts.observed, summary=jax.numpy.log, epsilon=0.5)


PROBLEMS = {
    "mixture": gl.problems.mixture,
    "moon": gl.problems.moon,
    "wave": gl.problems.wave,
    "influenza": gl.problems.influenza,
    "lynx_hare": lynx_hare,
    "twelve": twelve,
}


def least_ess(name, result):
    """Local moves stay in one of Mixture's modes, so it is judged within them."""
    columns = [
        column
        for values in result.samples.values()
        for column in np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0).astype(float)
    ]
    return min(float(arviz.ess(abs(own) if name == "mixture" else own)) for own in columns)


def learn(name, seed, model):
    """The pelts' posterior is a speck of their prior, so `infer` places those simulations."""
    if name != "lynx_hare":
        return gl.learn_likelihood(seed, model, max_simulations=3000, progress=False), 3000
    stored = gl.infer(seed, model, max_simulations=10_000, progress=False).simulations
    options = {"max_simulations": 0, "simulations": stored, "progress": False}
    return gl.learn_likelihood(seed, model, **options), 10_000


def compare(name, seeds, budget, records):
    model = PROBLEMS[name]()
    pilot = gl.sample(0, model, max_simulations=400_000, progress=False)
    starts = {key: values[:, -1] for key, values in pilot.samples.items()}
    vectors = abs(pilot.recycled.vector) if name == "mixture" else pilot.recycled.vector
    covariance = np.cov(vectors.T, aweights=pilot.recycled.weights)

    def run(seed, kind, step, likelihood, cap):
        kernel = gl.random_walk(model, step**2 * covariance)
        if kind == "early_rejection":
            kernel = gl.early_rejection(kernel, likelihood)
        elif kind == "mala":
            kernel = gl.mala(model, step * np.diag(covariance) ** 0.5, gradient=likelihood)
        options = {"init": starts, "max_simulations": cap, "progress": False}
        return gl.sample(seed, model, kernel=kernel, **options)

    steps = {}
    for seed in seeds:
        likelihood, learning = learn(name, seed, model)
        for kind in ("walk", "early_rejection", "mala"):
            if kind == "early_rejection":
                steps[kind] = steps["walk"]
            elif kind not in steps:
                scores = [least_ess(name, run(99, kind, s, likelihood, budget)) for s in STEPS]
                steps[kind] = STEPS[np.argmax(scores)]
            spent = 0 if kind == "walk" else learning
            result = run(seed, kind, steps[kind], likelihood, budget - spent)
            ess = 1000 * least_ess(name, result) / (result.num_simulations + spent)
            records.add(problem=name, kernel=kind, seed=seed, step=steps[kind], ess=ess)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--output", type=Path, default=Path("output/learned_kernels.jsonl"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    records = Records(arguments.output)
    for name in arguments.problems:
        seeds = [s for s in arguments.seeds if not records.has(problem=name, kernel="mala", seed=s)]
        if seeds:
            compare(name, seeds, arguments.budget, records)
    table = records.frame().pivot_table("ess", ["problem", "seed"], "kernel", sort=False)
    for kind in ("early_rejection", "mala"):
        table[f"{kind} over walk"] = table[kind] / table.walk
    print(table.groupby("problem", sort=False).agg(["median", "min"]).round(2).to_string())
