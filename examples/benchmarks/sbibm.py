"""C2ST on four tasks of Lueckmann and others, "Benchmarking Simulation-Based Inference" (2021).

The folder holds <task>/<number>/observation.csv and reference_posterior_samples.csv.bz2, from
github.com/sbi-benchmark/sbibm. Needs scikit-learn. A score of 0.5 is perfect.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import glabcjax as gl


def two_moons(key, params):
    (first, second), keys = params["theta"], jax.random.split(key)
    angle = jax.random.uniform(keys[0], minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(keys[1])
    shift = jnp.array([-abs(first + second), second - first]) / 2**0.5
    return jnp.array([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def gaussian_mixture(key, params):
    normal = jax.random.normal(key, (3,))
    return params["theta"] + jnp.where(normal[0] > 0, 1.0, 0.1) * normal[1:]


def gaussian_linear(key, params):
    return params["theta"] + 0.1**0.5 * jax.random.normal(key, (10,))


def slcp(key, params):
    theta, normal = params["theta"], jax.random.normal(key, (2, 4))
    first, second = theta[2] ** 4 + 1e-6, theta[3] ** 4 + 1e-6
    shared = jnp.tanh(theta[4]) * theta[2] ** 2 * theta[3] ** 2 / first**0.5
    own = (second - shared**2) ** 0.5
    noise = jnp.column_stack([first**0.5 * normal[0], shared * normal[0] + own * normal[1]])
    return (theta[:2] + noise).ravel()


TASKS = {
    "two_moons": (two_moons, dist.Uniform(-1, 1).expand([2])),
    "gaussian_mixture": (gaussian_mixture, dist.Uniform(-10, 10).expand([2])),
    "gaussian_linear": (gaussian_linear, dist.Normal(0, 0.1**0.5).expand([10])),
    "slcp": (slcp, dist.Uniform(-3, 3).expand([5])),
}


def draws_by(method, model):
    options = {"max_simulations": 100_000, "progress": False}
    result = (
        gl.smc(0, model, num_particles=2000, **options)
        if method == "smc"
        else gl.sample(0, model, **options)
    )
    if method == "refine":
        return gl.refine(1, result, 10_000)["theta"]
    theta = result.samples["theta"].reshape(-1, result.samples["theta"].shape[-1])
    return theta[np.arange(10_000) * len(theta) // 10_000]


def c2st(draws, reference, count):
    points = (np.concatenate([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)
    labels, width = np.arange(len(points)) >= len(reference), 10 * points.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    folds = list(KFold(5, shuffle=True, random_state=1).split(points))[:count]
    return cross_val_score(classifier, points, labels, cv=folds).mean()


def read(path):
    return pd.read_csv(path).to_numpy(float)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["refine", "chain", "smc"],
        choices=["refine", "chain", "smc"],
    )
    parser.add_argument("--observations", nargs="+", help="folder names; by default all")
    parser.add_argument("--folds", type=int, default=5, help="how many of the five to score")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    for task in arguments.tasks:
        simulator, prior = TASKS[task]
        files = sorted((arguments.folder / task).glob("*/observation.csv"))
        files = [f for f in files if f.parent.name in (arguments.observations or [f.parent.name])]
        if not files:
            parser.error(f"{arguments.folder / task} holds no <number>/observation.csv")
        for method in arguments.methods:
            scores, seconds = [], []
            for file in files:
                began = time.perf_counter()
                draws = draws_by(method, gl.Model({"theta": prior}, simulator, read(file)[0]))
                seconds.append(time.perf_counter() - began)
                reference = read(file.with_name("reference_posterior_samples.csv.bz2"))
                scores.append(c2st(draws, reference, arguments.folds))
            print(
                f"{task}, {method}: {np.mean(scores):.3f} from {np.round(scores, 3)}, "
                f"{np.median(seconds):.0f} s a fit",
                flush=True,
            )
