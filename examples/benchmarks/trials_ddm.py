"""C2ST on drift-diffusion trials, of `infer` and of one `Likelihood`. Needs scikit-learn.

The folder holds <number>/trials.csv and reference.csv.bz2, from the task of Boelts, Lueckmann, Gao
and Macke (2022). Data sets 201 to 203 have 100 trials, and 301 to 303 have 1,000.
"""

import argparse
import time
from pathlib import Path

import diffusion
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from posteriordb import errors
from records import Records
from sbibm import c2st

import glabcjax as gl

PRIOR = {
    "v": dist.Uniform(-2, 2),
    "a": dist.Uniform(0.5, 2),
    "w": dist.Uniform(0.3, 0.7),
    "ndt": dist.Uniform(0.2, 1.8),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["201", "202", "203", "301", "302", "303"])
    parser.add_argument("--methods", nargs="+", default=["infer", "likelihood"])
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/trials_ddm.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    options = {"max_simulations": arguments.budget, "progress": False}
    for seed in arguments.seeds:
        likelihood = None
        for method, name in [(m, name) for m in arguments.methods for name in arguments.data]:
            observed = pd.read_csv(arguments.folder / name / "trials.csv").signed_time.to_numpy()
            keys = {"method": method, "data": name, "trials": len(observed), "seed": seed}
            if records.has(**keys) or (method == "likelihood" and len(observed) > 100):
                continue
            model = gl.Model(PRIOR, gl.per_trial(diffusion.signed_time), observed)
            began = time.perf_counter()
            if method == "infer":
                posterior = gl.infer(seed, model, **options)
            else:
                likelihood = likelihood or gl.learn_likelihood(seed, model, **options)
                posterior = likelihood.infer(seed, observed)
            seconds = time.perf_counter() - began
            reference = pd.read_csv(arguments.folder / name / "reference.csv.bz2")
            draws = np.column_stack([posterior.samples[own].ravel() for own in reference])
            reference = reference.to_numpy()[: len(draws)]
            facts = {"seconds": seconds, "warned": bool(posterior.warnings)}
            records.add(**keys, c2st=c2st(draws, reference), **errors(draws, reference), **facts)
    means = records.frame().groupby(["method", "trials", "seed"])[["c2st", "seconds"]].mean()
    print(means.groupby(["method", "trials"]).agg(["median", "max"]).round(3))
