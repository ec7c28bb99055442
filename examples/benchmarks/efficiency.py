"""The least bulk ESS for 1,000 simulations, warm-up included, as a median over seeds."""

import argparse
import warnings

import arviz
import numpy as np

import glabcjax as gl

BUDGETS = {"mixture": 2_000_000, "moon": 500_000, "wave": 500_000, "influenza": 1_000_000}


def runs(model, budget, seeds, **options):
    options |= {"max_simulations": budget, "progress": False}
    return [gl.sample(seed, model, **options) for seed in range(seeds)]


def efficiency(results, statistic=np.median):
    def one(result):
        least = min(float(ess.min()) for ess in arviz.ess(result.to_arviz()).values())
        return 1000 * least / result.num_simulations

    return statistic([one(result) for result in results])


def hand_set(model):
    """Prior proposals alone, and with a random walk. The first seed picks the best of each."""
    alone = [gl.independent(model), gl.isir(model, batch_size=5), gl.isir(model, batch_size=20)]
    walks = [gl.random_walk(model, scale) for scale in (0.15, 0.5)]
    mixed = [gl.global_local(alone[0], walk, gamma) for walk in walks for gamma in (0.1, 0.5)]
    return {"prior": alone, "prior and walk": mixed}


def compare(model, budget, seeds):
    results = runs(model, budget, seeds)
    yield "default", efficiency(results)
    yield "worst seed", efficiency(results, np.min)
    yield "recycled", np.median([1000 * r.recycled.ess / r.num_simulations for r in results])
    logs, errors = np.array([(r.log_evidence, r.log_evidence_error) for r in results]).T
    yield from {"log evidence": logs.mean(), "spread": logs.std(ddof=1)}.items()
    yield "reported error", errors.mean()


def by_hand(model, budget, seeds):
    """Kernels that propose from the prior, in place of the default."""

    def score(kernel, count):
        return efficiency(runs(model, budget // 2, count, kernel=kernel, num_warmup=100, thin=4))

    for label, kernels in hand_set(model).items():
        yield label, score(max(kernels, key=lambda kernel: score(kernel, 1)), seeds)


def variants(model, budget, seeds):
    """Other families in the default, then each global move alone on the default's proposal."""
    for family in ("mixture", "gaussian", "kde", "flow"):
        yield family, efficiency(runs(model, budget // 4, seeds, adaptation=gl.Adaptation(family)))
    tuned = runs(model, budget // 4, 1)[0].kernel.global_kernel
    for move in (gl.isir, gl.multiple_try):
        kernel = move(model, tuned.proposal, batch_size=tuned.batch_size)
        results = runs(model, budget // 4, seeds, kernel=kernel, num_warmup=50)
        yield move.__name__, efficiency(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--variants", action="store_true", help=variants.__doc__)
    parser.add_argument("--by-hand", action="store_true", help=by_hand.__doc__)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    measure = variants if arguments.variants else by_hand if arguments.by_hand else compare
    for name in arguments.problems:
        for label, value in measure(getattr(gl.problems, name)(), BUDGETS[name], arguments.seeds):
            print(f"{name}, {label}: {value:.4g}", flush=True)
