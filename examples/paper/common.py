"""What the experiments share: arguments, output, and the paper's measures of accuracy."""

import argparse
import warnings
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import glabcjax as gl
from glabcjax.basics.arrays import namespace

REGIONS = {"mixture": [(-3, 3), (-3, 3)], "moon": [(-2, 2), (-5, 1)], "wave": [(-1, 1), (-4, 4)]}
BANDWIDTH = 0.05
FLOOR = 1e-30  # stands for an estimated density of zero


class Experiment:
    def __init__(self, script, description, argv=None):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
        parser.add_argument("--output", type=Path, default=Path("output"))
        arguments = parser.parse_args(argv)
        self.quick, self.stem = arguments.quick, arguments.output / Path(script).stem
        arguments.output.mkdir(parents=True, exist_ok=True)

    def size(self, full, quick):
        return quick if self.quick else full

    def table(self, rows, suffix=""):
        frame = pd.DataFrame(rows)
        frame.to_csv(f"{self.stem}{suffix}.csv", index=False)
        print(frame.to_string(index=False, float_format="{:.4g}".format), flush=True)
        return frame

    def save(self, figure, suffix=""):
        figure.savefig(f"{self.stem}{suffix}.png", dpi=70)


def panels(columns, rows=1, **options):
    figure = Figure(figsize=(3.6 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def run(kernel, iterations, chains=1, seed=0, **options):
    """Chains as the paper runs them. Several are meant to mix badly, so warnings are off."""
    sizes = {"num_chains": chains, "num_draws": iterations, "num_warmup": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.SamplingWarning)
        return gl.sample(seed, kernel.model, kernel=kernel, progress=False, **sizes | options)


def ess(draws):
    """Bulk ESS of (chain, draw) values."""
    return float(np.squeeze(arviz.ess(np.asarray(draws, float))))


def log_density(name, first, second):
    """The ABC posterior of a toy problem at its default epsilon, not normalised."""
    if name == "mixture":
        gaps = (abs(first) - 1.5) ** 2 + (abs(second) - 1.5) ** 2
        return -0.5 * (first**2 + second**2 + gaps / 0.0525)
    if name == "moon":
        return -0.5 * (first**2 + second**2 / 4 + (second + first**2) ** 2 / 0.0125)
    sine = namespace(second).sin(3 * second)
    return -0.5 * (first**2 + second**2 + (first - 0.5 * sine) ** 2 / 0.0125)


def grid_kl(name, draws):
    """The paper's KL: the mean of p log(p / q) over 501² points, both smoothed alike."""
    axes = [np.linspace(low, high, 501) for low, high in REGIONS[name]]
    steps = np.array([axis[1] - axis[0] for axis in axes])
    edges = [np.append(axis, axis[-1] + step) - step / 2 for axis, step in zip(axes, steps)]

    def smoothed(mass):
        density = gaussian_filter(mass, BANDWIDTH / steps)
        return np.maximum(density / max(density.sum() * steps.prod(), FLOOR), FLOOR)

    exact = smoothed(np.exp(log_density(name, *np.meshgrid(*axes, indexing="ij"))))
    return np.mean(exact * np.log(exact / smoothed(np.histogram2d(*draws.T, edges)[0])))


def mean_kl(name, result):
    """The mean and standard deviation over chains, each a repeat."""
    values = [grid_kl(name, chain) for chain in result.samples["theta"]]
    return {"kl": np.mean(values), "sd": np.std(values, ddof=1) if len(values) > 1 else np.nan}
