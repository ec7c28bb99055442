"""The pelts and the paper's microlensing event with `noise=`, beside answers found without `infer`.

python examples/benchmarks/measured.py [pelts] [lensing]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import glabcjax as gl
from glabcjax.problems import lensing, pelts

KEYS = (0, 1, 2)
PELTS = {  # as `lynx_hare` documents them
    "alpha": (0.548, 0.064),
    "beta": (0.0277, 0.0042),
    "gamma": (0.799, 0.091),
    "delta": (0.0241, 0.0036),
    "hare0": (34.0, 2.9),
    "lynx0": (5.95, 0.52),
    "sigma_hare": (0.248, 0.043),
    "sigma_lynx": (0.251, 0.044),
}
NOISE = 0.05  # of the flux, at which both the close and the wide binary have weight
CELLS = (48, 24)  # of log s and log q


def answers(model):
    for key in KEYS:
        began = time.process_time()
        posterior = gl.infer(key, model, method="exact", progress=False)
        cost = f"{posterior.num_simulations:,} simulations, {time.process_time() - began:.0f} s"
        yield f"key {key}: {cost}, log evidence {posterior.log_evidence:.2f},", posterior.samples


def compared(samples, reference):
    shifts = [abs(samples[name].mean() - mean) / sd for name, (mean, sd) in reference.items()]
    spreads = [samples[name].std() / sd for name, (_, sd) in reference.items()]
    return f"shift {max(shifts):.2f}, spreads {min(spreads):.2f} to {max(spreads):.2f}"


def run_pelts():
    def noise(logs, params):
        return dist.LogNormal(logs, jnp.stack([params["sigma_hare"], params["sigma_lynx"]]))

    observed = np.column_stack([pelts.HARE, pelts.LYNX])
    model = gl.Model(pelts.prior(), lambda key, p: pelts.log_populations(p), observed, noise=noise)
    for heading, samples in answers(model):
        print("pelts,", heading, compared(samples, PELTS), flush=True)


def log_mass(curve, observed, logs):
    """Of one s and q, with u0, tE and fs integrated out by Laplace's method in their logarithms."""
    for _ in range(4):
        flux = curve(logs)
        slopes = np.array([curve(logs + 1e-3 * axis) - flux for axis in np.eye(5)[2:]]) / 1e-3
        precision = slopes @ slopes.T / NOISE**2
        step = np.linalg.solve(precision, slopes @ (observed - flux) / NOISE**2)
        logs = logs + np.r_[0, 0, np.clip(step, -0.2, 0.2)]
        if step @ precision @ step < 2:
            break
    days = stats.truncnorm(-1.15 / 0.45, 0.85 / 0.45, 1.15 * np.log(10), 0.45 * np.log(10))
    log_prior = logs[2] - np.log(2) + days.logpdf(logs[3]) - np.log(np.log(10))
    height = stats.norm(flux + step @ slopes, NOISE).logpdf(observed).sum()
    return height + log_prior - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


def run_lensing():
    event = gl.problems.microlensing(noise=NOISE)
    observed = np.asarray(event.observed, float)
    simulate = lensing.Flux(len(observed), 0.0).in_jax
    compiled = jax.jit(lambda logs: simulate(None, dict(zip(lensing.TRUTH, jnp.exp(logs)))))

    def curve(logs):
        return np.asarray(compiled(logs), float)

    ranges = np.log([[0.2, 5], [1e-6, 1]])
    middles = [np.linspace(*ends, 2 * count + 1)[1::2] for ends, count in zip(ranges, CELLS)]
    grid = np.stack(np.meshgrid(*middles), -1).reshape(-1, 2)
    rest = np.log(list(lensing.TRUTH.values()))[2:]
    logs = np.array([log_mass(curve, observed, np.r_[cell, rest]) for cell in grid])
    shares = special.softmax(logs)
    means = shares @ grid
    reference = dict(zip("sq", zip(means, (shares @ (grid - means) ** 2) ** 0.5)))
    evidence = special.logsumexp(logs) - np.log(len(logs))
    print(f"lensing, grid: log evidence {evidence:.2f}, wide {shares @ (grid[:, 0] > 0):.3f}")

    def noise(flux, params):
        return dist.Normal(flux, NOISE)

    for heading, samples in answers(gl.Model(event.space.prior, simulate, observed, noise=noise)):
        found = compared({name: np.log(samples[name]) for name in reference}, reference)
        print("lensing,", heading, f"wide {(samples['s'] > 1).mean():.3f},", found, flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["pelts", "lensing"]:
        {"pelts": run_pelts, "lensing": run_lensing}[name]()
