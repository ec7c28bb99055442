"""C2ST of one `Likelihood` on three data sets of drift-diffusion trials. Needs scikit-learn."""

import argparse
import time
from pathlib import Path

import numpy as np
from registry import diffusion
from registry.scores import c2st

import glabcjax as gl

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="as registry/diffusion.py describes")
    parser.add_argument("--budget", type=int, default=1000)
    parser.add_argument("--keys", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    for key in options.keys:
        cases = [diffusion.case(name, key, options.folder) for name in diffusion.NAMES[:3]]
        began = time.perf_counter()
        likelihood = gl.learn_likelihood(
            key, cases[0].model, max_simulations=options.budget, progress=False
        )
        posteriors = [likelihood.infer(key, case.model.observed) for case in cases]
        seconds = time.perf_counter() - began
        scores = []
        for case, posterior in zip(cases, posteriors):
            draws = np.column_stack([own.ravel() for own in case.columns(posterior.samples)])
            scores.append(c2st(draws, case.reference()))
        print(f"key {key}: mean {np.mean(scores):.3f}, worst {max(scores):.3f}, {seconds:.0f} s")
