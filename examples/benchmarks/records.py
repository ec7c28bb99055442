"""What the accuracy benchmarks share: a resumable file of runs, and the errors of one run."""

import json
import time
import warnings

import numpy as np
import pandas as pd

import glabcjax as gl

# A failure of one of these says that the model is wrong for the data, not that the answer is.
ABOUT_THE_MODEL = {
    "the model can produce the data",
    "the model explains each value",
    "the prior allows for the data",
}


class Records:
    """One JSON object a line. A run that is already there is not made again."""

    def __init__(self, path):
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)

    def frame(self):
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return pd.DataFrame([json.loads(line) for line in lines])

    def has(self, **keys):
        rows = self.frame().to_dict("records")
        return any(all(row[name] == value for name, value in keys.items()) for row in rows)

    def add(self, **row):
        with self.path.open("a") as file:
            file.write(json.dumps(row) + "\n")
        print(*(f"{v:.3f}" if isinstance(v, float) else v for v in row.values()), flush=True)


def timed_infer(seed, model, budget, columns=dict.values):
    """The draws, one a row, and what is recorded of every run."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.SamplingWarning)
        posterior = gl.infer(seed, model, max_simulations=budget, progress=False)
    seconds, checks = time.perf_counter() - began, posterior.checks
    failed = checks.figure[checks.verdict == "failed"].round(2).to_dict()
    method = getattr(posterior, "method", "learned")  # the gate also runs version 0.1.0
    is_exact = method == "exact"
    draws = {name: v.reshape(-1, *v.shape[2:]) for name, v in posterior.samples.items()}
    return np.hstack([v.reshape(len(v), -1) for v in columns(draws)]).astype(float), {
        "seconds": seconds,
        "simulations": posterior.num_simulations,
        "method": method,
        "log evidence": getattr(posterior, "log_evidence", None),
        "warned": bool(posterior.warnings),
        "doubted": bool(failed.keys() - ABOUT_THE_MODEL) or not (posterior.weights or is_exact),
        "failed": failed,
        "warnings": [text[:60] for text in posterior.warnings],
        "weights": {name: round(weight, 2) for name, weight in posterior.weights.items()},
    }


def errors(draws, reference):
    """The worst shift of a median, in exact standard deviations, and the extreme ratios of those.

    Between two equal modes a median can lie anywhere, so there any within the central 10% is exact.
    """
    median, (low, middle, high) = (
        np.median(draws, axis=0),
        np.quantile(reference, [0.45, 0.5, 0.55], axis=0),
    )
    sd = reference.std(axis=0)
    split = high - low > sd
    shifts = np.where(split, abs(median - np.clip(median, low, high)), abs(median - middle)) / sd
    ratios = draws.std(axis=0) / sd
    return {"shift": shifts.max(), "narrowest": ratios.min(), "widest": ratios.max()}


def report_warnings(frame):
    wrong = (frame["shift"] > 1) | (frame.narrowest < 1 / 1.5) | (frame.widest > 1.5)
    print(f"wrong answers with a warning: {frame.warned[wrong].sum()} of {wrong.sum()}")
    print(f"right answers with a warning: {frame.warned[~wrong].sum()} of {(~wrong).sum()}")
    print(f"with a warning about the computation: {frame.doubted[~wrong].sum()}")
