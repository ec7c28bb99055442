"""The default sampler on the full light curve, checked by separate importance sampling."""

import warnings

import arviz
import jax
import numpy as np
from common import Experiment, ess, panels
from scipy import special, stats

import glabcjax as gl

# Log s, log q, u0, log tE and log fs are each mapped from their range to the real line.
NAMES = ["s", "q", "u0", "tE", "fs"]
LOW, HIGH = np.array([[np.log10(0.2), -6, 0, 0, -1], [np.log10(5), 0, 2, 2, 0]])


def importance_sample(model, draws, count):
    """NumPy's own draws, prior and weights. The chain only places a wide proposal."""
    rng, known = np.random.default_rng(0), special.logit((draws - LOW) / (HIGH - LOW))
    wide = stats.multivariate_t(known.mean(axis=0), 1.3 * np.cov(known.T), df=4, seed=rng)
    free = np.clip(wide.rvs(count), -15, 15)
    unit = special.expit(free)
    points = LOW + (HIGH - LOW) * unit
    log_prior = np.log(unit * (1 - unit)).sum(axis=1) + stats.norm.logpdf(points[:, 3], 1.15, 0.45)
    params = {n: x if n == "u0" else 10**x for n, x in zip(NAMES, points.T)}

    def distance(one):
        return abs(model.simulate(jax.random.key(0), one) - model.observed).mean()

    distances = np.asarray(jax.lax.map(distance, params))
    return points, special.softmax(
        log_prior - wide.logpdf(free) - 0.5 * (distances / model.epsilon) ** 2
    )


def z_score(ours, theirs, weights):
    mean, error = weights @ theirs, np.squeeze(arviz.mcse(np.asarray(ours, float)))
    return float((ours.mean() - mean) / (weights**2 @ (theirs - mean) ** 2 + error**2) ** 0.5)


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    model = gl.problems.microlensing(
        experiment.size(0.003, 0.03), num_points=experiment.size(13_825, 25)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if experiment.quick else "always")
        result = gl.sample(
            0, model, max_simulations=experiment.size(200_000, 10_000), progress=False
        )
    draws = np.stack([x if n == "u0" else np.log10(x) for n, x in result.samples.items()], axis=-1)
    points, weights = importance_sample(model, draws.reshape(-1, 5), experiment.size(100_000, 2000))
    print(result, f"importance ESS {1 / (weights**2).sum():.0f}")

    labels = [name if name == "u0" else f"log10 {name}" for name in NAMES]
    pairs = dict(zip(labels, zip(np.moveaxis(draws, -1, 0), points.T)))
    pairs["s > 1"] = draws[..., 0] > 0, points[:, 0] > 0
    (figure, axes), rows = panels(3, 2), []
    for axis, (label, (ours, theirs)) in zip(axes, pairs.items()):
        mean = weights @ theirs
        row = {"quantity": label, "ESS per 1,000": 1000 * ess(ours) / result.num_simulations}
        row |= {"mean": ours.mean(), "check": mean, "z": z_score(ours, theirs, weights)}
        row |= {"sd": ours.std(), "check sd": (weights @ (theirs - mean) ** 2) ** 0.5}
        rows.append(
            row | {"z of variance": z_score((ours - mean) ** 2, (theirs - mean) ** 2, weights)}
        )
        bins = axis.hist(ours.ravel() * 1.0, 50, density=True)[1]
        axis.hist(theirs * 1.0, bins, weights=weights, density=True, histtype="step", color="k")
        axis.set(xlabel=label)
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
