"""The models behind the stored likelihoods, and the stored run by trial.

The likelihood of a series was stored with equal exponents, so that it holds every estimator.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR
from tests.trials.models import experiment, model_of

SERIES = np.sin(np.arange(24.0))
TABLE = experiment(12)
BY_TRIAL = {"max_simulations": 400, "progress": False}


def series():
    def simulator(key, params):
        noise = jax.random.normal(key, (25,))
        values = params["mean"] + noise[1:] + params["memory"] * noise[:-1]
        return jnp.where(noise[0] > 1.5, jnp.nan, values)

    return gl.Model({"mean": dist.Normal(), "memory": dist.Uniform()}, simulator, SERIES)


MODELS = {"likelihood-of-trials": lambda: model_of(TABLE), "likelihood-of-series": series}


def probe(likelihood, name):
    values = np.array([0.25, 0.4, 0.55])
    if name == "likelihood-of-series":
        return likelihood({"mean": values, "memory": values}).log_prob(SERIES)
    params = {"bias": values[:, None], "delay": values[:, None]}
    return likelihood(params).log_prob(TABLE[["time", "choice"]]).sum(axis=1)


class Counted:
    def __init__(self, stop=None):
        self.calls, self.stop = 0, stop

    def __call__(self, rng, params):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt
        return rng.normal(params["theta"])


def by_trial(simulator):
    return gl.Model(
        NORMAL_PRIOR, gl.per_trial(gl.host_simulator(simulator)), np.linspace(-1, 2, 20)
    )
