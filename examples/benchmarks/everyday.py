"""`infer` against exact posteriors, on two real data sets and on everyday models."""

import argparse
import itertools
from pathlib import Path

import applied_models
import everyday_models
import final_models
import hard_models
import held_models
import later_models
import linked_models
import numpy as np
import textbook_models
from records import Records, errors, report_warnings, timed_infer

MODULES = [everyday_models, hard_models, textbook_models, later_models]
MODULES += [applied_models, linked_models, held_models, final_models]
MODELS = {name: build for module in MODULES for name, build in module.MODELS.items()}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--models", nargs="+", default=list(everyday_models.MODELS), choices=list(MODELS)
    )
    parser.add_argument("--budget", type=int, help="by default, that of infer")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/everyday.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    for name, seed in itertools.product(arguments.models, arguments.seeds):
        keys = {"model": name, "budget": arguments.budget or 0, "seed": seed}
        if not records.has(**keys):
            model, exact = MODELS[name](seed)
            path = arguments.output.with_name(f"exact-{name}-{seed}.npy")
            if not path.exists():
                np.save(path, exact())
            draws, facts = timed_infer(seed, model, arguments.budget)
            records.add(**keys, **errors(draws, np.load(path)), **facts)
    frame = records.frame()
    columns = {"shift": ["median", "max"], "narrowest": "min", "widest": "max", "seconds": "median"}
    print(frame.groupby(["budget", "model"], sort=False).agg(columns).round(2))
    report_warnings(frame)
