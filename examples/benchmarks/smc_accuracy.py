"""Accuracy for each simulation on Mixture: 1 / (squared error of the posterior means × count).

Needs pyABC (`pip install pyabc`), which takes several minutes.
"""

import argparse
import warnings

import numpy as np
from rival import run_pyabc


def report(name, runs):
    """Each run is its two posterior means, which should be 0, and its simulations."""
    means, simulations = zip(*runs)
    accuracy = 1000 / np.mean(np.square(means)) / np.mean(simulations)
    print(f"{name}: {accuracy:.2f} per 1,000 simulations, ± {len(means) ** -0.5:.0%}", flush=True)
    return accuracy


def theirs():
    draws, weights, simulations = run_pyabc(100)
    return weights @ draws, simulations


def ours(seed):
    result = gl.smc(seed, gl.problems.mixture(), progress=False)
    return result.samples["theta"].mean(axis=(0, 1)), result.num_simulations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--pyabc-seeds", type=int, default=10)
    arguments = parser.parse_args()
    rival = report("pyABC", [theirs() for _ in range(arguments.pyabc_seeds)])
    import glabcjax as gl  # only now: pyABC forks, which JAX's threads do not survive

    warnings.simplefilter("ignore", gl.SamplingWarning)
    print(f"ratio: {report('smc', map(ours, range(arguments.seeds))) / rival:.1f}")
