"""How busy 64 workers stay on calls of 1.5 to 4.5 seconds, and whether the answer is right.

The workers are sleeping threads. A call's length rises steeply with a parameter across its
posterior, and with its own noise, so a run that favoured quick calls would be off.
"""

import argparse
import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from records import Records, errors
from scipy.special import expit

import glabcjax as gl

WORKERS = 64
OBSERVED = np.array([1.0, -0.5])
PRIOR, NOISE, EPSILON = 3.0, 0.5, 0.3
LIMITS = {"time": {"max_seconds": 300}, "budget": {"max_simulations": 6000}}


def measure(name, limit, seed):
    slept = []

    def simulator(rng, params):
        output = rng.normal(params["theta"], NOISE)
        seconds = 1.5 + 3 * expit(2 * (output[0] + params["theta"][0] - 2 * OBSERVED[0]))
        time.sleep(seconds)
        slept.append(seconds)
        return output

    epsilon = EPSILON if name == "sample" else None
    prior = {"theta": dist.Normal(0, PRIOR).expand([2])}
    with ThreadPoolExecutor(WORKERS) as pool:
        model = gl.Model(
            prior, gl.host_simulator(simulator, executor=pool), OBSERVED, epsilon=epsilon
        )
        began = time.perf_counter()
        result = getattr(gl, name)(seed, model, progress=False, **LIMITS[limit])
        seconds = time.perf_counter() - began
    assert result.num_simulations == len(slept)
    noise = NOISE**2 + (epsilon or 0) ** 2
    variance = 1 / (1 / noise + 1 / PRIOR**2)
    exact = np.random.default_rng(0).normal(OBSERVED * variance / noise, variance**0.5, (10**5, 2))
    return {
        "seconds": seconds,
        "simulations": len(slept),
        "busy": sum(slept) / WORKERS / seconds,
        **errors(result.samples["theta"].reshape(-1, 2).astype(float), exact),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", nargs="+", default=["infer", "sample"])
    parser.add_argument("--limits", nargs="+", default=list(LIMITS), choices=list(LIMITS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--output", type=Path, default=Path("output/busy.jsonl"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    records = Records(arguments.output)
    for seed, name, limit in itertools.product(arguments.seeds, arguments.calls, arguments.limits):
        if not records.has(call=name, limit=limit, seed=seed):
            records.add(call=name, limit=limit, seed=seed, **measure(name, limit, seed))
    print(records.frame().round(2).to_string(index=False))
