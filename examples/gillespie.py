"""Fit a birth-death process by exact Gillespie simulation, on worker processes, with a checkpoint.

The number of events differs between simulations, which JAX could not trace.
"""

import argparse

import numpy as np
import numpyro.distributions as dist

import glabcjax as gl

TIMES = np.arange(1.0, 9.0)


def immigration_and_death(rng, params):
    arrival, death = float(params["arrival"]), float(params["death"])
    now, count, counts = 0.0, 0, []
    while len(counts) < len(TIMES):
        total = arrival + death * count
        now += rng.exponential(1 / total)
        while len(counts) < len(TIMES) and TIMES[len(counts)] < now:
            counts.append(count)
        count += 1 if rng.random() * total < arrival else -1
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--simulations", type=int, default=50_000)
    parser.add_argument("--checkpoint", help="a folder; run again to resume")
    arguments = parser.parse_args()

    truth = {"arrival": 12.0, "death": 0.5}
    observed = immigration_and_death(np.random.default_rng(0), truth)
    prior = {"arrival": dist.LogNormal(2.0, 0.7), "death": dist.LogNormal(-1.0, 0.7)}
    simulator = gl.host_simulator(immigration_and_death, executor=arguments.workers or None)
    model = gl.Model(prior, simulator, observed, summary=np.sqrt, distance="rms")
    budget = arguments.simulations
    result = gl.sample(0, model, max_simulations=budget, checkpoint=arguments.checkpoint)
    print(result, f"True values: {truth}", result.summary(), sep="\n")
