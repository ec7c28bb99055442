"""Fit a stochastic epidemic to the 1978 boarding-school influenza counts, and save a figure.

It is given the first days alone. The figure has its forecast of the rest, and the infections that
nobody saw. The counts are from "Influenza in a boarding school", BMJ 1978; 1:587.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure

import glabcjax as gl

IN_BED = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], range(1, 15))
BOYS = 763
STEPS_A_DAY = 4
PRIOR = {
    "contact": dist.LogNormal(1, 0.5),  # infections a day by one boy, while all are susceptible
    "to_bed": dist.LogNormal(0, 0.5),  # rates a day
    "recovery": dist.LogNormal(-0.7, 0.5),
}


def start(key, params):
    return {"susceptible": BOYS - 1, "infectious": 1, "in_bed": 0}


def step(key, boys, params, row):
    def advance(boys, key):
        counts = jnp.array([boys["susceptible"], boys["infectious"], boys["in_bed"]])
        force = params["contact"] * boys["infectious"] / BOYS
        rates = jnp.array([force, params["to_bed"], params["recovery"]])
        chances = -jnp.expm1(-rates * row["dt"] / STEPS_A_DAY)
        infected, laid_up, recovered = gl.random.binomial(key, counts, chances)
        return {
            "susceptible": boys["susceptible"] - infected,
            "infectious": boys["infectious"] + infected - laid_up,
            "in_bed": boys["in_bed"] + laid_up - recovered,
        }, None

    return jax.lax.scan(advance, boys, jax.random.split(key, STEPS_A_DAY))[0]


def observe(boys, params, row):
    return dist.NegativeBinomial2(boys["in_bed"] + 0.1, 50.0)


def draw_bands(axis, days, draws, colour, name):
    for share, alpha in ((90, 0.2), (50, 0.45)):
        low, high = np.percentile(draws, [50 - share / 2, 50 + share / 2], axis=0)
        label = f"{name}, {share}%"
        axis.fill_between(days, low, high, color=colour, alpha=alpha, linewidth=0, label=label)


def draw_figure(posterior, known):
    days = IN_BED.index.to_numpy()
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)

    forecast = posterior.impute(1)[:, known - 1 :]
    draw_bands(left, days[known - 1 :], forecast, "C1", "forecast")
    left.plot(IN_BED[:known], "ko", label="fitted")
    left.plot(IN_BED[known:], "ko", fillstyle="none", label="held out")
    left.set(title="Boys in bed", xlabel="day")

    susceptible = posterior.states(1)["susceptible"]
    infections = -np.diff(susceptible, axis=1, prepend=BOYS - 1)
    draw_bands(right, days, infections, "C0", "given the data")
    right.plot(days, infections[:5].T, color="C0", linewidth=0.6)
    right.set(title="New infections, which nobody saw; with five paths", xlabel="day")
    for axis in (left, right):
        axis.axvline(known, color="0.6", linewidth=0.8, zorder=0)
        axis.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--days", type=int, default=8, choices=range(1, 15), help="that are fitted")
    arguments = parser.parse_args()

    known = IN_BED.where(IN_BED.index <= arguments.days)
    model = gl.Model(PRIOR, gl.state_space(start, step, observe), known, missing="ignore")
    posterior = gl.infer(0, model)
    print(posterior, posterior.checks, sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    draw_figure(posterior, arguments.days).savefig(arguments.output / "influenza.png", dpi=90)
    print(f"Saved {arguments.output / 'influenza.png'}")
