"""The models behind the fits that `pin.py` stores, and the points at which they are asked.

Stored densities depend on all of this. Add to it, and change nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import glabcjax as gl
from tests.storage import stored_likelihoods
from tests.trials.models import experiment, model_of

PRIOR = {"a": dist.Uniform(-2, 2)}
POINTS = np.array([-0.6, 0.1, 0.4, 0.9])
SUBJECTS = np.repeat([0, 1], 6)


def waves(*shape):
    return np.sin(np.arange(np.prod(shape)) ** 2).reshape(shape)


def curved_rows():
    def simulator(key, params):
        return jnp.sin(3 * params["a"]) + 0.3 * jnp.exp(0.5 * jax.random.normal(key, (4,)))

    return gl.Model(PRIOR, simulator, 0.9 + 0.1 * waves(4))


def linked_series():
    def simulator(key, params):
        noise = jax.random.normal(key, (33,))
        values = params["a"] + noise[1:] + 0.7 * noise[:-1] + 0.7 * jnp.roll(noise[1:], 11)
        return jnp.where(noise[0] > 1.5, jnp.nan, values)

    return gl.Model(PRIOR, simulator, waves(32))


def wide_table():
    def simulator(key, params):
        values = params["a"] + jax.random.normal(key, (8, 5)).cumsum(axis=1)
        return values.at[:, 1].set(values[:, 1] > 0)

    observed = waves(8, 5)
    observed[:, 1] = observed[:, 1] > 0
    return gl.Model(PRIOR, simulator, observed)


def image():
    def simulator(key, params):
        return jnp.exp(params["a"] / 4) * jax.random.normal(key, (16, 16))

    return gl.Model(PRIOR, simulator, 1.5 * waves(16, 16))


def three_values():
    def simulator(key, params):
        return params["a"] + jax.random.normal(key, (3,))

    return gl.Model(PRIOR, simulator, waves(3))


def trials():
    return model_of(experiment(12))


def hierarchy():
    def trial(key, params):
        return params["mean"] + jax.random.normal(key)

    def program():
        with numpyro.plate("subjects", 2):
            means = numpyro.sample("a", dist.Normal())
        with numpyro.plate("trials", len(SUBJECTS)):
            one = gl.Simulated(trial, {"mean": means[SUBJECTS]}, per_trial=True)
            numpyro.sample("rows", one, obs=waves(12) + SUBJECTS)

    return gl.from_numpyro(program)


def of_data(saved, model):
    return jax.jit(lambda: saved({"a": POINTS}).log_prob(model.observed))()


def of_trials(saved, model):
    return jax.jit(lambda: stored_likelihoods.probe(saved, "likelihood-of-trials"))()


def of_parameter(saved, model):
    return saved.log_prob({"a": POINTS})


def of_subjects(saved, model):
    return saved.log_prob({"a": np.column_stack([POINTS, POINTS[::-1]])})


def of_bias_and_delay(saved, model):
    return saved.log_prob({"bias": POINTS, "delay": np.array([0.45, 0.5, 0.55, 0.6])})


class Pinned(NamedTuple):
    model: Callable
    probe: Callable
    budget: int
    estimators: tuple[str, ...] = ()  # the only ones that are fitted, if any are named


# A name begins with the kind of thing that is saved.
PINNED = {
    "likelihood-of-rows": Pinned(curved_rows, of_data, 500, ("outputs", "rows", "summaries")),
    "likelihood-of-links": Pinned(linked_series, of_data, 400, ("normal", "values", "series")),
    "likelihood-of-table": Pinned(wide_table, of_data, 300, ("table",)),
    "likelihood-of-image": Pinned(image, of_data, 460, ("image",)),
    "likelihood-by-trial": Pinned(trials, of_trials, 200),
    "posterior-adjusted": Pinned(three_values, of_parameter, 600, ("outputs", "adjustment")),
    "posterior-emulated": Pinned(three_values, of_parameter, 60),
    "posterior-by-trial": Pinned(trials, of_bias_and_delay, 200),
    "posterior-of-hierarchy": Pinned(hierarchy, of_subjects, 200),
}

# Runs of `released_runs.normal_mean`: the call, and the simulations after which it is stopped.
STOPPED = {
    "sample": (gl.sample, {"max_simulations": 8000, "checkpoint_interval": 0}, 5000),
    "smc": (gl.smc, {"num_particles": 400}, 400),
    "infer": (gl.infer, {"max_simulations": 1000}, 500),
}
EXACT = "exact-finished", "exact-stopped"  # runs of `infer` on `exact.models.drifting_model`


def densities(folder):
    """Of the fit that is stored there, at its points."""
    pinned = PINNED[folder.name]
    model = pinned.model()
    saved = gl.load(folder, model=model if pinned.model is hierarchy else None)
    return np.asarray(pinned.probe(saved, model), float)
