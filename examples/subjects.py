"""From a table of subjects and trials to a figure of the group's effects. The data are made up.

Two runners race on each trial. The winner is the choice, and a valid cue speeds the right one.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure

import glabcjax as gl

TRUTH = {"speed": 0.2, "mean_gain": 0.6, "spread": 0.25, "delay": 0.3}


def race(key, params):
    times = jnp.exp(0.5 * jax.random.normal(key, (2,)) - jnp.array([0, params["speed"]]))
    return jnp.array([params["delay"] + times.min(), times.argmin()])


def made_up_table(count):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(count), rng.integers(20, 120, count))
    is_cued = rng.random(len(subject)) < 0.5
    gains = rng.normal(TRUTH["mean_gain"], TRUTH["spread"], count)
    params = TRUTH | {"speed": TRUTH["speed"] + gains[subject] * is_cued}
    time, choice = gl.Simulated(race, params, per_trial=True).sample(jax.random.key(0)).T
    names = [f"S{number + 1:02}" for number in subject]
    cue = np.where(is_cued, "valid", "none")
    return pd.DataFrame({"subject": names, "cue": cue, "time": time, "choice": choice})


def experiment(subject, count, is_cued, rows):
    speed = numpyro.sample("speed", dist.Normal(0, 0.5))
    delay = numpyro.sample("delay", dist.Uniform(0, 1))
    mean = numpyro.sample("mean_gain", dist.Normal(0, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    with numpyro.plate("subjects", count):
        gain = numpyro.deterministic("gain", mean + spread * numpyro.sample("z", dist.Normal()))
    with numpyro.plate("trials", len(rows)):
        params = {"speed": speed + gain[subject] * is_cued, "delay": delay}
        numpyro.sample("rows", gl.Simulated(race, params, per_trial=True), obs=rows)


def draw_gains(samples, names):
    low, middle, high = np.quantile(samples["gain"], [0.05, 0.5, 0.95], axis=(0, 1))
    figure = Figure(figsize=(6, 1.5 + 0.22 * len(names)), layout="constrained")
    axis = figure.subplots()
    band = np.quantile(samples["mean_gain"], [0.05, 0.95])
    axis.axvspan(*band, color="0.88", label="the group's mean")
    order = np.argsort(middle)
    errors = np.array([middle - low, high - middle])[:, order]
    axis.errorbar(middle[order], names[order], xerr=errors, fmt="o", label="each subject")
    axis.set(xlabel="gain in log speed from a valid cue, with 90% intervals")
    axis.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--subjects", type=int, default=16)
    parser.add_argument("--simulations", type=int, default=200)
    arguments = parser.parse_args()

    table = made_up_table(arguments.subjects)
    subject, names = pd.factorize(table.subject)
    data = subject, len(names), table.cue == "valid", table[["time", "choice"]].to_numpy()
    model = gl.from_numpyro(experiment, args=data)
    posterior = gl.infer(0, model, max_simulations=arguments.simulations)
    print(posterior.summary().loc[list(TRUTH)].assign(truth=TRUTH), posterior.checks, sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    draw_gains(posterior.samples, names).savefig(arguments.output / "subjects.png", dpi=110)
    print(f"Saved a figure in {arguments.output}")
