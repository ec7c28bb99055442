"""Fit predator-prey cycles to 21 years of raw pelt counts, and save three figures."""

import argparse
from pathlib import Path

import matplotlib

import glabcjax as gl

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--simulations", type=int, default=20_000)
    arguments = parser.parse_args()
    matplotlib.use("agg")

    model = gl.problems.lynx_hare(years_ahead=10)
    posterior = gl.infer(0, model, max_simulations=arguments.simulations)
    print(posterior, posterior.checks, sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    for plot in (gl.plots.predictive, gl.plots.forecast):
        figure = plot(posterior)
        for axis, species in zip(figure.axes, ("hare", "lynx")):
            axis.set(xlabel="years since 1900", ylabel=f"thousands of {species} pelts")
        figure.savefig(arguments.output / f"lynx_hare_{plot.__name__}.png", dpi=110)
    gl.plots.corner(posterior).savefig(arguments.output / "lynx_hare_corner.png", dpi=80)
    print(f"Saved three figures in {arguments.output}")
