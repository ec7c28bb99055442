"""`infer` beside NumPyro's NUTS, on posteriordb's models written as ordinary NumPyro models.

Each run has a new process, and its time runs from the model's function to the draws, compiling
included. NUTS has four chains of 1,000 draws after 1,000 of warm-up, vectorised.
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
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS
from records import Records
from registry.posteriordb import SIMULATED, read
from registry.programs import PROGRAMS
from registry.scores import errors

import glabcjax as gl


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
    _, _, observed, columns = SIMULATED[name](data)
    warnings.simplefilter("ignore")
    began = time.perf_counter(), time.process_time()
    draws, facts = SAMPLERS[sampler](seed, PROGRAMS[name](data), observed)
    times = {"seconds": time.perf_counter() - began[0], "cpu": time.process_time() - began[1]}
    table = np.hstack([v.reshape(len(v), -1) for v in columns(draws)]).astype(float)
    return errors(table, reference) | times | facts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=list(PROGRAMS), choices=list(PROGRAMS))
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=list(SAMPLERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/against_nuts.jsonl"))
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
