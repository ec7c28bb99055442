"""Fit a population's size and growth rate to a site frequency spectrum, simulated by msprime.

The data are simulated too, at a size of 20,000 and a growth rate of 0.0002 a generation.
"""

import argparse

import msprime
import numpy as np
from scipy import stats

import glabcjax as gl


def spectrum(rng, params):
    demography = msprime.Demography()
    demography.add_population(
        initial_size=float(params["size"]), growth_rate=float(params["growth"])
    )
    seeds = rng.integers(1, 2**31, 2)
    genealogy = msprime.sim_ancestry(
        8, demography=demography, sequence_length=2e5, recombination_rate=1e-8, random_seed=seeds[0]
    )
    mutated = msprime.sim_mutations(genealogy, rate=2e-8, random_seed=seeds[1])
    return mutated.allele_frequency_spectrum(polarised=True, span_normalise=False)[1:-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=4000)
    arguments = parser.parse_args()
    observed = spectrum(np.random.default_rng(0), {"size": 20_000, "growth": 2e-4})
    prior = {"size": stats.loguniform(2000, 50_000), "growth": stats.uniform(0, 1e-3)}
    model = gl.Model(prior, gl.host_simulator(spectrum, executor=2), observed)
    print(gl.infer(0, model, max_simulations=arguments.simulations))
