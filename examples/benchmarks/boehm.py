"""STAT5 dimerisation (Boehm and others 2014): the solves that 1,000 effective draws take.

    python examples/benchmarks/boehm.py FOLDER RESULTS [nautilus dynesty emcee 0 1 2]

FOLDER holds the problem's files from the PEtab benchmark collection. A number is a key for `infer`.
Each run is kept in RESULTS, and is not made again. It needs libroadrunner and the samplers named.
Shifts and spreads are against nautilus, whose run has the most effective draws.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

RATES = ["Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo"]
RATES += ["k_phos"]
OBSERVABLES = ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]
SIGMAS = [f"sd_{name}" for name in OBSERVABLES]
NAMES = RATES + SIGMAS  # each is a logarithm to base 10, uniform within LIMIT of 0
LIMIT = 5.0
SPECIES = ["STAT5A", "STAT5B", "pApA", "pApB", "pBpB"]
SHARE = 0.107  # specC17
WANTED = 1000


class Problem:
    def __init__(self, folder):
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.solver = roadrunner.RoadRunner(str(next(folder.glob("model_*.xml"))))
        self.solver.timeCourseSelections = [f"[{name}]" for name in SPECIES]
        self.solver.integrator.absolute_tolerance = 1e-10
        table = pd.read_csv(next(folder.glob("measurementData_*")), sep="\t")
        table = table.pivot(index="time", columns="observableId", values="measurement")
        self.times = list(table.index)
        self.observed = table[OBSERVABLES].to_numpy()
        nominal = pd.read_csv(next(folder.glob("parameters_*")), sep="\t", index_col=0)
        self.nominal = np.log10(nominal["nominalValue"][NAMES].to_numpy())
        self.solves = 0
        assert abs(self.log_likelihood(self.nominal) + 138.222) < 0.01
        self.solves = 0

    def solve(self, rng, params):
        self.solves += 1
        self.solver.reset()
        for name in RATES:
            self.solver[name] = 10 ** float(params[name])
        try:
            a, b, aa, ab, bb = np.array(self.solver.simulate(times=self.times)).T
        except RuntimeError:
            return None
        active_a, all_a = ab + 2 * SHARE * aa, ab + SHARE * (a + 2 * aa)
        active_b, all_b = ab + 2 * (1 - SHARE) * bb, ab + (1 - SHARE) * (b + 2 * bb)
        return 100 * np.column_stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])

    def log_likelihood(self, point):
        output = self.solve(None, dict(zip(NAMES, point))) if abs(point).max() <= LIMIT else None
        if output is None or not np.isfinite(output).all():
            return -np.inf
        sigmas = 10 ** point[len(RATES) :]
        terms = ((output - self.observed) / sigmas) ** 2 + np.log(2 * np.pi * sigmas**2)
        return -0.5 * terms.sum()


def from_cube(cube):
    return LIMIT * (2 * cube - 1)


def by_nautilus(problem):
    import nautilus

    sampler = nautilus.Sampler(
        from_cube, problem.log_likelihood, len(NAMES), n_live=500, n_networks=2, seed=0
    )
    sampler.run(n_eff=WANTED)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.n_eff, sampler.log_z


def by_dynesty(problem):
    import dynesty

    options = {"nlive": 250, "sample": "rwalk", "rstate": np.random.default_rng(0)}
    sampler = dynesty.NestedSampler(problem.log_likelihood, from_cube, len(NAMES), **options)
    sampler.run_nested(print_progress=False)
    weights = sampler.results.importance_weights()
    return sampler.results.samples, weights, 1 / (weights**2).sum(), sampler.results.logz[-1]


def by_emcee(problem, walkers=24, steps=5000):
    """It is given the optimum to start from, for nothing."""
    import emcee

    np.random.seed(0)
    start = np.clip(problem.nominal, -4.9, 4.9) + 0.01 * np.random.randn(walkers, len(NAMES))
    sampler = emcee.EnsembleSampler(walkers, len(NAMES), problem.log_likelihood)
    sampler.run_mcmc(start, steps)
    points = sampler.get_chain(discard=steps // 10, flat=True)
    slowest = sampler.get_autocorr_time(discard=steps // 10, tol=0).max()
    return points, np.ones(len(points)), len(points) / slowest, np.nan


def by_infer(problem, key):
    import jax.numpy as jnp
    import numpyro.distributions as dist

    import glabcjax as gl

    def noise(output, params):
        return dist.Normal(output, 10 ** jnp.stack([params[name] for name in SIGMAS]))

    prior = {name: dist.Uniform(-LIMIT, LIMIT) for name in NAMES}
    model = gl.Model(prior, gl.host_simulator(problem.solve), problem.observed, noise=noise)
    posterior = gl.infer(key, model, method="exact", progress=False)
    assert posterior.num_simulations == problem.solves
    points = np.column_stack([posterior.samples[name].ravel() for name in NAMES])
    return points, np.ones(len(points)), posterior.tests[0].figure, posterior.log_evidence


def result_of(name, folder, results):
    path = results / f"{name}.npz"
    if not path.exists():
        problem = Problem(folder)
        runs = {"nautilus": by_nautilus, "dynesty": by_dynesty, "emcee": by_emcee}
        began = time.process_time()
        found = by_infer(problem, int(name)) if name.isdigit() else runs[name](problem)
        figures = dict(zip(["points", "weights", "effective", "log_evidence"], found))
        np.savez(path, solves=problem.solves, seconds=time.process_time() - began, **figures)
    return np.load(path)


def moments(result):
    mean = np.average(result["points"], 0, result["weights"])
    return mean, np.average((result["points"] - mean) ** 2, 0, result["weights"]) ** 0.5


def main(folder, results, *names):
    Path(results).mkdir(exist_ok=True)
    names = names or ["nautilus", "dynesty", "emcee", "0", "1", "2"]
    found = {name: result_of(name, Path(folder), Path(results)) for name in names}
    mean, sd = moments(result_of("nautilus", Path(folder), Path(results)))
    for name, result in found.items():
        own_mean, own_sd = moments(result)
        print(
            f"{name}: {result['solves']:,} solves, {result['effective']:,.0f} effective draws, "
            f"shift {abs((own_mean - mean) / sd).max():.2f}, spreads {(own_sd / sd).min():.2f} to "
            f"{(own_sd / sd).max():.2f}, log evidence {result['log_evidence']:.2f}, "
            f"{result['seconds']:.0f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
