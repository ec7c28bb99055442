"""`infer` by trial against NUTS with the true likelihood, on regressions and hierarchies."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from posteriordb import errors
from records import Records, timed_infer
from trial_models import MODELS


def by_name(samples):
    return [np.reshape(samples[name], (len(samples[name]), -1)) for name in sorted(samples)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS)[:3], choices=list(MODELS))
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/trials.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    for seed, name in itertools.product(arguments.seeds, arguments.models):
        keys = {"model": name, "budget": arguments.budget, "seed": seed}
        if not records.has(**keys):
            model, exact = MODELS[name](seed)
            path = arguments.output.with_name(f"exact-{name}-{seed}.npy")
            if not path.exists():
                np.save(path, np.hstack(by_name(exact())))
            draws, facts = timed_infer(seed, model, arguments.budget, by_name)
            records.add(**keys, **errors(draws, np.load(path)), **facts)
    columns = {"shift": ["median", "max"], "narrowest": "min", "widest": "max", "seconds": "max"}
    print(records.frame().groupby(["budget", "model"], sort=False).agg(columns).round(2))
