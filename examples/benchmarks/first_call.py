"""Seconds from a new process to Mixture's posterior, beside NumPyro's NUTS given the likelihood."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

SAMPLE = """
import glabcjax as gl
gl.sample(0, gl.problems.mixture(), progress=False).samples["theta"]
"""
INFER = """
import jax, numpy as np, numpyro.distributions as dist, glabcjax as gl

def simulator(key, params):
    return abs(params["theta"]) + 0.05**0.5 * jax.random.normal(key, (2,))

model = gl.Model({"theta": dist.Normal(np.zeros(2), 1)}, simulator, [1.5, 1.5])
gl.infer(0, model, max_simulations=5000, progress=False).samples["theta"]
"""
NUTS = """
import jax, jax.numpy as jnp, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

def model():
    theta = numpyro.sample("theta", dist.Normal(jnp.zeros(2), 1))
    numpyro.sample("x", dist.Normal(abs(theta), 0.05**0.5), obs=jnp.full(2, 1.5))

options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, **options)
mcmc.run(jax.random.key(0))
mcmc.get_samples()["theta"].block_until_ready()
"""


def seconds(program, **settings):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], env=env | settings, check=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        calls = {"NUTS": (NUTS, {})}
        for name, program in {"sample": SAMPLE, "infer": INFER}.items():
            seconds(program, **cache)
            calls |= {name: (program, {}), f"{name}, with the persistent cache": (program, cache)}
        runs = [[seconds(code, **env) for code, env in calls.values()] for _ in range(repeats)]
    for index, name in enumerate(calls):
        ratios = [run[index] / run[0] for run in runs]
        print(
            f"{name}: {statistics.median(run[index] for run in runs):.1f} s, "
            f"{statistics.median(ratios):.2f} of NUTS, worst {max(ratios):.2f}"
        )
