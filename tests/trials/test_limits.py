"""By trial: gaps that the simulator makes, covariates that were not learnt, and sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, add_noise, listen
from tests.trials.models import LEVELS, assert_close

RATES = np.linspace(0.1, 5, 2000)


def until_a_deadline(key, params):
    time = jax.random.exponential(key) / params["rate"]
    return jnp.where(time < 1, time, jnp.nan)


def timed(simulator, times):
    prior = {"rate": dist.Uniform(0.1, 5)}
    return gl.Model(prior, gl.per_trial(simulator), times, missing="ignore")


def assert_rate(posterior, events, exposure):
    weights = special.softmax(events * np.log(RATES) - RATES * exposure)
    exact = np.quantile(RATES, LEVELS, weights=weights, method="inverted_cdf")
    assert_close(np.quantile(posterior.samples["rate"], LEVELS), exact)


@pytest.mark.long
def test_a_gap_that_the_simulator_also_makes_is_an_outcome():
    times = np.random.default_rng(0).exponential(size=200)
    model = timed(until_a_deadline, np.where(times < 1, times, np.nan))
    posterior, messages = listen(gl.infer, 0, model, max_simulations=200)
    assert_rate(posterior, np.sum(times < 1), np.minimum(times, 1).sum())
    assert messages == [] and posterior.num_failed == 0


@pytest.mark.long
def test_a_rare_failure_is_not_taken_for_the_cause_of_many_gaps():
    def fragile(key, params):
        coin, own = jax.random.split(key)
        fails = jax.random.bernoulli(coin, 0.005 * params["rate"] ** 2)
        return jnp.where(fails, jnp.nan, jax.random.exponential(own) / params["rate"])

    times = np.random.default_rng(0).exponential(size=200)
    times[::3] = np.nan
    posterior = listen(gl.infer, 0, timed(fragile, times), max_simulations=200)[0]
    assert_rate(posterior, np.isfinite(times).sum(), np.nansum(times))


def test_millions_of_trials_are_refused_at_once():
    model = gl.Model(NORMAL_PRIOR, gl.per_trial(add_noise), np.zeros(5_000_000))
    with pytest.raises(ValueError, match="5,000,000 trials, and at most 1,677,721"):
        gl.infer(0, model, max_seconds=1, progress=False)
