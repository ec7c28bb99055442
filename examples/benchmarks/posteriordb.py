"""`infer` against Stan's reference draws, on models and real data from posteriordb.

The folder holds <model>/data.json.bz2 and reference.csv.bz2. A spread is half the central 68%
interval, and a shift is the error of a median in exact spreads.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from posteriordb_models import MODELS, load
from records import Records, report_warnings, timed_infer


def errors(draws, reference):
    (low, middle, high), exact = (np.quantile(d, [0.16, 0.5, 0.84], 0) for d in (draws, reference))
    spread = (exact[2] - exact[0]) / 2
    shift = (abs(middle - exact[1]) / spread).max()
    ratios = (high - low) / 2 / spread
    right = bool(shift <= 0.4 and ratios.min() >= 0.8 and ratios.max() <= 1.3)
    return {"shift": shift, "narrowest": ratios.min(), "widest": ratios.max(), "right": right}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--budget", type=int, help="by default, that of infer")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output/posteriordb.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    for seed, name in itertools.product(arguments.seeds, arguments.models):
        keys = {"model": name, "budget": arguments.budget or 0, "seed": seed}
        if not records.has(**keys):
            model, columns, reference = load(arguments.folder, name)
            draws, facts = timed_infer(seed, model, arguments.budget, columns)
            records.add(**keys, **errors(draws, reference), **facts)
    table = {
        "right": ["sum", "count"],
        "warned": "sum",
        "shift": ["median", "max"],
        "narrowest": "min",
        "widest": "max",
        "seconds": "median",
    }
    frame = records.frame()
    print(frame.groupby(["budget", "model"], sort=False).agg(table).round(2))
    report_warnings(frame)
