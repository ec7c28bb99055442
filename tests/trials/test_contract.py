"""`Simulated` and the learned distributions, wherever NumPyro takes a distribution."""

import contextlib
import warnings
from pathlib import Path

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


def stored(name):
    return gl.load(Path(__file__).parents[1] / "storage" / "format-5" / name)


@pytest.fixture(scope="module", params=["trials", "series"])
def learned(request):
    """A distribution as a function of one number, and three values for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.SamplingWarning)
        likelihood = stored(f"likelihood-of-{request.param}")
    if request.param == "series":
        values = np.sin(np.arange(72.0)).reshape(3, 24)
        return lambda mean: likelihood({"mean": mean, "memory": 0.5}), values
    values = np.array([[0.9, 0], [1.2, 1], [0.8, 1]])
    return lambda bias: likelihood({"bias": bias, "delay": 0.5}, {"level": "hard"}), values


@pytest.mark.long
def test_a_learned_distribution_has_the_same_density_wherever_it_is_put(learned):
    make, values = learned
    steps = np.array([-0.3, 0.1, 0.4])
    own = make(steps)
    plain = own.log_prob(values)
    assert own.support(values).shape == plain.shape == (3,)

    def assert_same(found, wanted=plain):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)

    assert_same(jax.jit(lambda fn, values: fn.log_prob(values))(own, values))
    site = scanned(make, steps, values)
    assert_same(site["fn"].log_prob(site["value"]))
    site = scanned(make, steps, np.stack([values, values], axis=1), plate=2)
    assert_same(site["fn"].log_prob(site["value"]), np.column_stack([plain, plain]))

    lapse = dist.Normal(jnp.zeros(values.shape), 2).to_event(1)
    mixture = dist.MixtureGeneral(dist.Categorical(jnp.array([0.9, 0.1])), [own, lapse])
    wanted = np.logaddexp(np.log(0.9) + plain, np.log(0.1) + lapse.log_prob(values))
    assert_same(mixture.log_prob(values), wanted)


@pytest.mark.long
@pytest.mark.parametrize("learned", ["trials"], indirect=True)
def test_a_learned_trial_is_drawn_in_a_scan_a_mixture_and_under_jit(learned):
    make, _ = learned
    own = make(np.array([-0.3, 0.1, 0.4]))
    under_jit = jax.jit(lambda fn: fn.sample(KEY, (5,)))(own)
    np.testing.assert_allclose(under_jit, own.sample(KEY, (5,)), rtol=1e-4)
    mixture = dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), [own, make(0.0)])
    for draws in (mixture.sample(KEY), scanned(make, np.zeros(3))["value"]):
        assert draws.shape == (3, 2) and np.isin(draws[:, 1], [0, 1]).all()
