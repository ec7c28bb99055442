"""Section 6.2: the integrator's convergence, Table 4, and marginal KL against cost."""

import time
import warnings

import jax
import numpy as np
from common import FLOOR, Experiment, panels, run
from scipy.ndimage import gaussian_filter1d

import glabcjax as gl
from glabcjax.problems.oscillator import trajectory

RANGES = {"epsilon": 12, "mu": 1.5, "sigma": 1, "omega_c": 1.5, "sigma_c": 0.5}
REPEATS = 10


def convergence(samples):
    """The rms error of x against a step of 1/160, on the same Brownian paths."""
    params = {name: values.ravel()[:: values.size // 200][:200] for name, values in samples.items()}
    fine = np.random.default_rng(0).normal(size=(200, 40, 160, 2)).astype(np.float32)
    solve = jax.jit(jax.vmap(trajectory))
    for steps in (5, 10, 20):
        coarse = fine.reshape(200, 40, steps, -1, 2).sum(axis=3) / (160 / steps) ** 0.5
        errors = np.sqrt(np.mean((solve(params, coarse) - solve(params, fine)) ** 2, axis=1))
        yield {
            "step": 1 / steps,
            "median error": np.median(errors),
            "95%": np.quantile(errors, 0.95),
        }


def marginal_kl(name, draws, reference, weights):
    def density(values, weights=None):
        mass = np.histogram(values, 512, (0, RANGES[name]), weights=weights)[0]
        mass = gaussian_filter1d(mass / max(mass.sum(), FLOOR), 6)
        return np.maximum(mass, FLOOR)

    exact = density(reference, weights)
    return np.sum(exact * np.log(exact / density(draws)))


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    warnings.simplefilter("ignore", gl.SamplingWarning)
    model, budget = gl.problems.van_der_pol(), experiment.size(100_000, 4000)
    reference = gl.sample(
        99, model, max_simulations=experiment.size(20, 1) * budget, progress=False
    )
    if not experiment.quick:
        experiment.table(convergence(reference.samples), "_convergence")

    def mixed(gamma):
        return gl.global_local(gl.isir(model, batch_size=20), gl.random_walk(model, 0.4), gamma)

    rows, steps = [], experiment.size(1000, 20)
    for gamma in experiment.size([0, 0.2, 0.4, 0.6, 0.8, 1], [0.2]):
        run(mixed(gamma), steps, REPEATS, 1)  # compiles
        began = time.perf_counter()
        samples = run(mixed(gamma), steps, REPEATS).samples
        seconds = (time.perf_counter() - began) / steps / REPEATS
        jumps = np.diff(np.stack(list(samples.values()), axis=-1), axis=1).reshape(-1, 5)
        esjd = abs(np.linalg.det(jumps.T @ jumps / len(jumps))) ** 0.2
        row = {"gamma": gamma, "ESJD": esjd, "per simulation": esjd / mixed(gamma).cost}
        rows.append(row | {"per millisecond": esjd / seconds / 1000})
    experiment.table(rows, "_4")

    chains = {}  # for each sampler, the repeats: draws by name, and the simulations to each draw
    for gamma in experiment.size([0, 0.2, 1], [0.2]):
        result = run(mixed(gamma), int(budget / mixed(gamma).cost), REPEATS)
        spent = result.stats["num_simulations"].cumsum(axis=1)
        chains[f"gamma {gamma}"] = [
            ({n: v[i] for n, v in result.samples.items()}, spent[i]) for i in range(REPEATS)
        ]
    chains["default"] = []
    for seed in range(experiment.size(REPEATS, 1)):
        result = gl.sample(seed, model, max_simulations=budget, progress=False)
        spent = result.stats["num_simulations"].sum(axis=0).cumsum()
        draws = {name: values.T for name, values in result.samples.items()}
        chains["default"].append((draws, spent + result.num_simulations - spent[-1]))

    costs, truth = budget * np.array([0.4, 0.6, 0.8, 1]), reference.recycled
    (figure, axes), rows, weights = panels(5), [], truth.weights
    for label, repeats in chains.items():
        rows.append({"sampler": label})
        for axis, name in zip(axes, RANGES):
            kl = [
                [
                    marginal_kl(name, draws[name][spent <= cost], truth.samples[name], weights)
                    for cost in costs
                ]
                for draws, spent in repeats
            ]
            axis.errorbar(
                costs, np.mean(kl, axis=0), 2 * np.std(kl, axis=0) / len(kl) ** 0.5, label=label
            )
            axis.set(title=name, xlabel="simulations", yscale="log")
            rows[-1][name] = np.mean(kl, axis=0)[-1]
    axes[0].set(ylabel="KL")
    axes[0].legend()
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
