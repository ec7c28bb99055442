"""The least bulk ESS for 1,000 simulations, warm-up included, as a median over seeds."""

import argparse
import warnings

import arviz
import numpy as np

import glabcjax as gl

BUDGETS = {"mixture": 2_000_000, "moon": 500_000, "wave": 500_000, "influenza": 500_000}


def efficiency(model, budget, seeds, **options):
    def one(seed):
        result = gl.sample(seed, model, max_simulations=budget, progress=False, **options)
        least = min(float(ess.min()) for ess in arviz.ess(result.to_arviz()).values())
        return 1000 * least / result.num_simulations

    return np.median([one(seed) for seed in range(seeds)])


def hand_set(model):
    """The best of prior proposals alone, and the best once a random walk may join them."""
    alone = [gl.independent(model), gl.isir(model, batch_size=20)]
    walks = [gl.random_walk(model, scale) for scale in (0.15, 0.5)]
    return alone, [gl.global_local(alone[0], walk, g) for walk in walks for g in (0.1, 0.5)]


def row(name, seeds, variants):
    model, budget = getattr(gl.problems, name)(), BUDGETS[name]
    figures = {"default": efficiency(model, budget, seeds)}
    for label, kernels in zip(("prior", "prior and walk"), hand_set(model)):
        found = (efficiency(model, budget, 1, kernel=k, num_warmup=100, thin=4) for k in kernels)
        figures[label] = max(found)
    if variants:
        for family in ("gaussian", "kde", "flow"):
            figures[family] = efficiency(model, budget // 2, 1, adaptation=gl.Adaptation(family))
        kernel = gl.sample(0, model, max_simulations=budget // 2, progress=False).kernel
        for move in (gl.isir, gl.multiple_try):
            alone = move(model, kernel.global_kernel.proposal, batch_size=5)
            figures[move.__name__] = efficiency(model, budget // 2, 1, kernel=alone, num_warmup=50)
    print(f"{name}: " + ", ".join(f"{k} {value:.1f}" for k, value in figures.items()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--variants", action="store_true", help="other families and global moves")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    for problem in arguments.problems:
        row(problem, arguments.seeds, arguments.variants)
