"""What follows a fit, against exact answers: gaps, gross errors, model choice and the density."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import afterwards_models as models
import numpy as np
from records import Records, errors
from scipy import special

import glabcjax as gl
from glabcjax.simulators.data import flatten


def infer(seed, model, budget, **options):
    return gl.infer(seed, model, max_simulations=budget, progress=False, **options)


def as_rows(posterior):
    return np.column_stack([values.ravel() for values in posterior.samples.values()])


def gaps(name, seed, budget):
    model, mean, sd = getattr(models, name)(seed)
    filled = infer(seed, model, budget).impute(seed, 8000)
    draws = np.hstack([filled[part] for part in sorted(filled)])[
        :, np.isnan(flatten(model.observed))
    ]
    ratios = draws.std(axis=0) / sd
    shift = np.max(abs(draws.mean(axis=0) - mean) / sd)
    return {"shift": shift, "narrowest": ratios.min(), "widest": ratios.max()}


def gross_errors(name, seed, budget):
    model, wrong, reference = models.line_or_series(name, seed, 0.05)
    plain = infer(seed, model, budget)
    first = plain.surprise.p_value.to_numpy().argsort()[: len(wrong)]
    robust = infer(seed, model, budget, robust=True)
    return {
        "warned": plain.checks.verdict["the model explains each value"] == "failed",
        "first": set(first) == set(wrong),
        "left out": int(robust.surprise.surprising.sum()),
        **errors(as_rows(robust), reference),
    }


def no_errors(name, seed, budget):
    model, _, reference = models.line_or_series(name, seed, 0)
    robust = infer(seed, model, budget, robust=True)
    warned = robust.checks.verdict["the model explains each value"] == "failed"
    left_out = any("left out" in message for message in robust.warnings)
    return {"warned": bool(warned or left_out), **errors(as_rows(robust), reference)}


def choice(name, seed, budget):
    candidates, logs = getattr(models, name)(seed)
    found = gl.choose_model(seed, candidates, max_simulations=2 * budget, progress=False)
    exact = special.softmax(logs)
    error = abs(found.probabilities.to_numpy() - exact).max()
    return {"highest": exact.max(), "error": error, "warned": bool(found.warnings)}


def density(name, seed, budget):
    """The bulk is the region of highest density that holds 80% of the posterior."""
    model, exact, new_prior, new_exact = models.conjugate(name, seed)
    posterior = infer(seed, model, budget)
    rng = np.random.default_rng(seed)
    points = exact.rvs(4000, random_state=rng)
    logs = exact.logpdf(points)
    misses = abs(posterior.log_prob({"theta": points}) - logs)[logs > np.quantile(logs, 0.2)]
    draws = posterior.with_prior(seed, new_prior).samples["theta"]
    reference = new_exact.rvs(40_000, random_state=rng).reshape(40_000, -1)
    moved = errors(draws.reshape(-1, reference.shape[1]), reference)
    return {"mean miss": misses.mean(), "worst miss": misses.max(), **moved}


PARTS = {
    "gaps": (gaps, ["linear_state", "epidemic"]),
    "gross_errors": (gross_errors, ["regression", "series"]),
    "no_errors": (no_errors, ["regression", "series"]),
    "choice": (choice, ["polynomials", "series", "counts"]),
    "density": (density, ["coefficients", "rate", "chance"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--budget", type=int, default=20_000, help="twice this for a choice")
    parser.add_argument("--output", type=Path, default=Path("output/afterwards.jsonl"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    records = Records(arguments.output)
    for part in arguments.parts:
        measure, names = PARTS[part]
        for name, seed in itertools.product(names, arguments.seeds):
            keys = {"part": part, "model": name, "seed": seed, "budget": arguments.budget}
            if not records.has(**keys):
                began = time.perf_counter()
                found = measure(name, seed, arguments.budget)
                records.add(**keys, **found, seconds=time.perf_counter() - began)
    for part, table in records.frame().groupby("part", sort=False):
        print(
            table.dropna(axis=1).drop(columns="part").round(2).to_string(index=False),
            part,
            sep="\n",
        )
