"""How often `infer`'s 90% intervals hold the truth, over data sets drawn from the prior.

The exact posterior's mass within them has the same mean, and far less noise.
"""

import argparse
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from records import Records, errors, report_warnings, timed_infer

import glabcjax as gl

TIMES = np.linspace(0, 4, 12)
MODELS = {
    "normal_sample": (
        {"mu": dist.Normal(0, 2), "sigma": dist.LogNormal(0, 0.7)},
        lambda p: dist.Normal(p["mu"], p["sigma"]).expand([20]),
    ),
    "decaying_counts": (
        {"start": dist.LogNormal(3, 0.7), "rate": dist.Uniform(0, 2)},
        lambda p: dist.Poisson(p["start"] * jnp.exp(-p["rate"] * TIMES)),
    ),
}


def prepare(prior, noise):
    """The simulator, and a function from a seed to the truth, the data and exact draws."""

    @jax.jit
    def data_set(key):
        *keys, data_key, pick_key = jax.random.split(key, len(prior) + 2)
        draws = {name: prior[name].sample(k, (2**19,)) for name, k in zip(prior, keys)}
        observed = noise({name: values[0] for name, values in draws.items()}).sample(data_key)
        logs = jax.vmap(lambda params: noise(params).log_prob(observed).sum())(draws)[1:]
        table = jnp.column_stack([draws[name] for name in prior])
        return (
            table[0],
            observed,
            jax.random.choice(pick_key, table[1:], (4000,), p=jax.nn.softmax(logs)),
        )

    return lambda key, params: noise(params).sample(key), data_set


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[50, 100, 2000])
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path("output/coverage.jsonl"))
    arguments = parser.parse_args()
    records, prepared = Records(arguments.output), {name: prepare(*MODELS[name]) for name in MODELS}
    runs = itertools.product(arguments.models, arguments.budgets, range(arguments.datasets))
    for name, budget, seed in runs:
        if not records.has(model=name, budget=budget, seed=seed):
            simulator, data_set = prepared[name]
            truth, observed, exact = map(np.asarray, data_set(jax.random.key(seed)))
            draws, facts = timed_infer(seed, gl.Model(MODELS[name][0], simulator, observed), budget)
            covered, ideal = (
                (abs((d < truth).mean(axis=0) - 0.5) < 0.45).tolist() for d in (draws, exact)
            )
            low, high = np.quantile(draws, [0.05, 0.95], axis=0)
            records.add(
                model=name,
                budget=budget,
                seed=seed,
                covered=covered,
                ideal=ideal,
                mass=((low < exact) & (exact < high)).mean(axis=0).tolist(),
                **errors(draws, exact.astype(float)),
                **facts,
            )
    frame = records.frame()
    for name, runs in frame.groupby(["model", "budget"]):
        print(
            name,
            "infer:",
            np.mean(list(runs.covered), axis=0),
            "exact:",
            np.mean(list(runs.ideal), axis=0),
            "exact mass within infer's:",
            np.mean(list(runs.mass), axis=0),
        )
    report_warnings(frame)
