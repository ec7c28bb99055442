"""`Simulated` and the learned distributions, wherever NumPyro takes a distribution."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import glabcjax as gl

KEY = jax.random.key(0)
MEANS = np.array([-20.0, 0.0, 20.0])


def pair(key, mean):
    return mean + 0.1 * jax.random.normal(key, (2,))


def scanned(make, steps, observed=None, plate=0):
    """The site of a model that meets `make(step)` at each step."""

    def step(carry, given):
        with numpyro.plate("trials", plate) if plate else contextlib.nullcontext():
            numpyro.sample("y", make(given[0]), obs=given[1])
        return carry, None

    return handlers.trace(handlers.seed(scan, 0)).get_trace(step, 0, (steps, observed))["y"]


@pytest.mark.parametrize(("per_trial", "plate"), [(False, 0), (False, 4), (True, 4)])
def test_simulated_in_a_scan_has_a_batch_of_steps(per_trial, plate):
    site = scanned(lambda mean: gl.Simulated(pair, mean, per_trial), MEANS, plate=plate)
    shape = (3, plate, 2) if plate else (3, 2)
    assert site["fn"].shape() == site["value"].shape == shape
    draws = (site["fn"].base_dist if plate else site["fn"]).sample(KEY, (5,))
    assert len(draws) == 5 and len(np.unique(draws)) > 0.9 * draws.size
    assert np.all(abs(np.moveaxis(draws, 1, -1) - MEANS) < 1)


def test_simulated_in_a_mixture_and_under_jit():
    simulated = gl.Simulated(pair, 20.0)
    assert simulated.support.event_dim == 1
    parts = [simulated, dist.Normal(jnp.zeros(2)).to_event(1)]
    mixture = dist.MixtureGeneral(dist.Categorical(jnp.array([0.3, 0.7])), parts)
    draws = jax.jit(lambda own: own.sample(KEY, (2000,)))(mixture)
    assert abs(np.mean(draws[:, 0] > 10) - 0.3) < 4.5 * (0.21 / 2000) ** 0.5


def test_from_numpyro_takes_simulated_in_a_scan():
    def program(observed):
        drift = numpyro.sample("drift", dist.Normal())

        def step(last, value):
            return numpyro.sample("y", gl.Simulated(pair, last.mean() + drift), obs=value), None

        scan(step, jnp.zeros(2), observed)

    model = gl.from_numpyro(program, args=(np.zeros((3, 2), "f"),))
    path = model.simulate(KEY, {"drift": 5.0})["y"]
    assert np.all(abs(path - np.array([[5], [10], [15]])) < 1)
