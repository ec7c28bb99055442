"""Fit the 1978 boarding-school influenza counts, print a summary and save a figure."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import glabcjax as gl


def draw_figure(result, predicted):
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic([["beta", "gamma"], ["posterior", "band"]], height_ratios=[1, 2])
    for name in ("beta", "gamma"):
        axes[name].plot(result.samples[name][:4, :400].T, linewidth=0.6)
        axes[name].set(title=f"Four chains of {name}", xlabel="draw")

    beta, gamma = result.samples["beta"].ravel(), result.samples["gamma"].ravel()
    axes["posterior"].hexbin(beta, gamma, gridsize=40, cmap="Blues", mincnt=1)
    axes["posterior"].set(title="Posterior", xlabel="beta, per day", ylabel="gamma, per day")

    days = np.arange(1, 15)
    for share in (90, 50):
        low, high = np.percentile(predicted, [50 - share / 2, 50 + share / 2], axis=(0, 1))
        shade = {"color": "C0", "alpha": 1 - share / 120, "linewidth": 0}
        axes["band"].fill_between(days, low, high, label=f"{share}% band", **shade)
    axes["band"].plot(days, result.observed, "ko", label="observed")
    axes["band"].set(title="Posterior predictive", xlabel="day", ylabel="boys in bed")
    axes["band"].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--simulations", type=int, default=1_000_000)
    arguments = parser.parse_args()

    model = gl.problems.influenza()
    result = gl.sample(0, model, max_simulations=arguments.simulations)
    print(result)
    print(result.summary())

    predicted = result.to_arviz(posterior_predictive=50).posterior_predictive["y"].values
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw_figure(result, predicted).savefig(arguments.output / "influenza.png", dpi=110)
    print(f"Saved {arguments.output / 'influenza.png'}")
