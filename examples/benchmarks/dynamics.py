"""`infer` on five models with hidden dynamics, against their exact posteriors and the learner.

Each fit is a new process, timed from its start. Finished fits are kept in a file, and not repeated.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

NAMES = "ricker", "blowflies", "consett", "lorenz", "van_der_pol"
LEVELS = [0.16, 0.5, 0.84]


def fit(folder, name, key, method):
    from dynamics_models import LOG_EVIDENCE, MODELS, reference

    import glabcjax as gl

    options = {"method": "learned"} if method == "learned" else {}
    posterior = gl.infer(key, MODELS[name](folder), progress=False, **options)
    exact = reference(folder, name)
    low, median, high = np.array([np.quantile(posterior.samples[own], LEVELS) for own in exact]).T
    exact_low, exact_median, exact_high = exact.quantile(LEVELS).to_numpy()
    spreads = (high - low) / (exact_high - exact_low)
    return {
        "method": posterior.method,
        "shift": np.max(2 * abs(median - exact_median) / (exact_high - exact_low)),
        "least spread": spreads.min(),
        "most spread": spreads.max(),
        "evidence error": posterior.log_evidence and posterior.log_evidence - LOG_EVIDENCE[name],
        "particles": posterior.num_particles,
        "simulations": posterior.num_simulations,
        "warnings": len(posterior.warnings),
    }


def in_new_process(folder, name, key, method, limit):
    command = [sys.executable, __file__, folder, "--one", name, str(key), method]
    began = time.perf_counter()
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"method": "stopped", "seconds": limit}
    return json.loads(done.stdout) | {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the data and reference of each model")
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--keys", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--learned-keys", nargs="*", type=int, default=[0])
    parser.add_argument(
        "--enough", type=float, help="stop the learner at this multiple of the slowest exact fit"
    )
    parser.add_argument("--results", type=Path, default=Path("output/dynamics.json"))
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        name, key, method = arguments.one
        print(json.dumps(fit(arguments.folder, name, int(key), method)))
        sys.exit()

    arguments.results.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(arguments.results.read_text()) if arguments.results.exists() else {}
    for method, keys in ("default", arguments.keys), ("learned", arguments.learned_keys):
        for key in keys:
            for name in arguments.models:
                label = f"{name}, {method}, key {key}"
                if label not in results:
                    limit = None
                    if method == "learned" and arguments.enough:
                        fits = (results[f"{name}, default, key {own}"] for own in arguments.keys)
                        limit = arguments.enough * max(own["seconds"] for own in fits)
                    results[label] = in_new_process(arguments.folder, name, key, method, limit)
                    arguments.results.write_text(json.dumps(results))
    import pandas

    print(pandas.DataFrame.from_dict(results, "index").sort_index().round(2).to_string())
