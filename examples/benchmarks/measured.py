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
DRAWS = 10_000
DAYS = stats.truncnorm(-1.15 / 0.45, 0.85 / 0.45, 1.15 * np.log(10), 0.45 * np.log(10))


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


def log_posterior(curve, observed, logs):
    """Of the logarithms of s, q, u0, tE and fs, with the prior of the first two left out."""
    log_prior = logs[2] - np.log(2) + DAYS.logpdf(logs[3]) - np.log(np.log(10))
    squares = ((curve(logs) - observed) ** 2).sum() / NOISE**2
    return log_prior - (squares + len(observed) * np.log(2 * np.pi * NOISE**2)) / 2


def laplace(curve, observed, logs):
    """At one s and q: the best point, the covariance of the other three, and the log mass."""
    for _ in range(4):
        flux = curve(logs)
        slopes = np.array([curve(logs + 1e-3 * axis) - flux for axis in np.eye(5)[2:]]) / 1e-3
        precision = slopes @ slopes.T / NOISE**2
        step = np.linalg.solve(precision, slopes @ (observed - flux) / NOISE**2)
        logs = logs + np.r_[0, 0, np.clip(step, -0.2, 0.2)]
        if step @ precision @ step < 2:
            break
    mass = log_posterior(curve, observed, logs) - np.linalg.slogdet(precision)[1] / 2
    return logs, np.linalg.inv(precision), mass


def weighed_draws(curve, observed):
    """Importance sampling from a grid over the whole prior of s and q. It gives their logs."""
    ranges = np.log([[0.2, 5], [1e-6, 1]])
    widths = np.ptp(ranges, axis=1) / CELLS
    middles = [np.linspace(*ends, 2 * count + 1)[1::2] for ends, count in zip(ranges, CELLS)]
    grid = np.stack(np.meshgrid(*middles), -1).reshape(-1, 2)
    rest = np.log(list(lensing.TRUTH.values()))[2:]
    bests, covariances, masses = zip(*(laplace(curve, observed, np.r_[at, rest]) for at in grid))
    shares = special.softmax(0.6 * np.array(masses))
    rng = np.random.default_rng(0)
    points, logs = [], []
    for cell in rng.choice(len(grid), DRAWS, p=shares):
        factor = np.linalg.cholesky(1.5 * covariances[cell])
        white = rng.normal(size=3)
        point = bests[cell] + np.r_[widths * rng.uniform(-0.5, 0.5, 2), factor @ white]
        density = -(white @ white) / 2 - np.log((2 * np.pi) ** 0.5 * np.diag(factor)).sum()
        density += np.log(shares[cell] * len(grid))
        points.append(point[:2])
        logs.append(log_posterior(curve, observed, point) - density)
    return np.array(points), np.array(logs)


def run_lensing():
    event = gl.problems.microlensing(noise=NOISE)
    observed = np.asarray(event.observed, float)
    simulate = lensing.Flux(len(observed), 0.0).in_jax
    compiled = jax.jit(lambda logs: simulate(None, dict(zip(lensing.TRUTH, jnp.exp(logs)))))

    def curve(logs):
        return np.asarray(compiled(logs), float)

    points, logs = weighed_draws(curve, observed)
    weights = special.softmax(logs)
    means = weights @ points
    reference = dict(zip("sq", zip(means, (weights @ (points - means) ** 2) ** 0.5)))
    is_wide = points[:, 0] > 0
    wide = weights @ is_wide
    print(
        f"lensing, reference: log evidence {special.logsumexp(logs) - np.log(DRAWS):.2f}, "
        f"wide {wide:.3f} ± {np.linalg.norm(weights * (is_wide - wide)):.3f}",
        flush=True,
    )

    def noise(flux, params):
        return dist.Normal(flux, NOISE)

    for heading, samples in answers(gl.Model(event.space.prior, simulate, observed, noise=noise)):
        found = compared({name: np.log(samples[name]) for name in reference}, reference)
        print("lensing,", heading, f"wide {(samples['s'] > 1).mean():.3f},", found, flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["pelts", "lensing"]:
        {"pelts": run_pelts, "lensing": run_lensing}[name]()
