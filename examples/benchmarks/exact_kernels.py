"""`sample` and `smc` at their defaults on models with hidden dynamics, against exact posteriors."""

import argparse
import time
from pathlib import Path

import numpy as np
from numpyro.diagnostics import effective_sample_size
from registry.state_spaces import BUILDERS, LOG_EVIDENCE, reference

import glabcjax as gl


def row(folder, name, sampler):
    began = time.process_time()
    result = sampler(0, BUILDERS[name](folder), progress=False)
    seconds = time.process_time() - began
    exact = reference(folder, name)
    draws = [result.samples[own] for own in exact]
    shifts = abs(np.array([own.mean() for own in draws]) - exact.mean()) / exact.std()
    spreads = np.array([own.std() for own in draws]) / exact.std()
    cells = [
        name,
        f"`{sampler.__name__}`",
        result.num_particles,
        f"{result.num_simulations:,}",
        f"{min(map(effective_sample_size, draws)):,.0f}",
        f"{shifts.max():.2f}",
        f"{spreads.min():.2f} to {spreads.max():.2f}",
        f"{result.log_evidence - LOG_EVIDENCE[name]:+.2f}",
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the data and reference of each model")
    parser.add_argument("--models", nargs="+", choices=BUILDERS, default=["ricker"])
    arguments = parser.parse_args()
    for name in arguments.models:
        for sampler in (gl.sample, gl.smc):
            print(row(arguments.folder, name, sampler), flush=True)
