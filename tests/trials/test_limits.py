"""By trial: gaps that the simulator makes, covariates that were not learnt, and sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import glabcjax as gl
from glabcjax.learning.trials.coverage import Coverage
from glabcjax.simulators.trials.columns import Columns
from tests.helpers import NORMAL_PRIOR, Compilations, add_noise, listen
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
    with pytest.raises(ValueError, match="hide no value"):
        posterior.impute(0)


@pytest.mark.long
@pytest.mark.longest
def test_a_masked_trial_is_no_missed_deadline():
    times = np.random.default_rng(0).exponential(size=240)
    mask = np.arange(240) < 200

    def program():
        params = {"rate": numpyro.sample("rate", dist.Uniform(0.1, 5))}
        with numpyro.plate("trials", 240), numpyro.handlers.mask(mask=mask):
            trial = gl.Simulated(until_a_deadline, params, per_trial=True)
            numpyro.sample("y", trial, obs=np.where(times < 1, times, np.nan))

    model = gl.from_numpyro(program, missing="ignore")
    posterior = listen(gl.infer, 0, model, max_simulations=400)[0]
    assert_rate(posterior, np.sum(times[mask] < 1), np.minimum(times[mask], 1).sum())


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
    assert np.isfinite(posterior.impute(0, 10)[:, ::3]).mean() > 0.9


@pytest.mark.long
def test_millions_of_trials_are_refused_at_once():
    model = gl.Model(NORMAL_PRIOR, gl.per_trial(add_noise), np.zeros(5_000_000))
    with pytest.raises(ValueError, match="5,000,000 trials, and at most 1,677,721"):
        gl.infer(0, model, max_seconds=1, progress=False)


def dosed(key, params, dose):
    return params["theta"] * dose**2 + jax.random.normal(key)


def at_two_doses(count):
    doses = np.resize([0.0, 2.0], count)
    observed = np.random.default_rng(count).normal(doses**2 / 2)
    return gl.Model(NORMAL_PRIOR, gl.per_trial(dosed, doses), observed)


@pytest.mark.long
def test_a_dose_that_was_not_learnt_is_refused_and_other_counts_compile_nothing():
    def learn(count):
        model = at_two_doses(count)
        likelihood = listen(gl.learn_likelihood, 0, model, max_simulations=30)[0]
        listen(lambda progress: likelihood.infer(0, model.observed))
        return likelihood

    likelihood = learn(100)
    for dose in (1.0, 2.45):
        message = f"is {dose:g}, and the likelihood was learnt only at 0, 2"
        with pytest.raises(ValueError, match=message):
            likelihood.infer(0, np.ones(10), covariates=np.full(10, dose))
        with pytest.raises(ValueError, match=message):
            likelihood({"theta": 0.5}, dose)
    traced = jax.jit(lambda doses: likelihood({"theta": 0.5}, doses).log_prob(1.0))
    assert np.isnan(traced(np.array([0, 1, 2, 2.45]))).tolist() == [False, True, False, True]

    with Compilations() as compiled:
        learn(110)
    assert compiled.count == 0


def test_covariates_are_covered_where_there_were_others_like_them():
    def coverage(*columns):
        rows = np.column_stack(columns)
        return Coverage(Columns.of("covariates", rows), rows)

    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 200))
    side = np.resize([0.0, 2.0], 200)
    fresh = np.column_stack([rng.normal(size=(200, 2)), side])
    assert not coverage(first, second, side).is_new(fresh).any()
    three = np.resize([0.0, 1.0, 2.0], 200)
    for learnt, usual, new in [
        ((first,), [0.123], [6.0]),
        ((side + 0.01 * first,), [2.005], [2.45]),
        ((side, 2 - side), [0, 2], [2, 2]),
        ((three, (three + 1 + side / 2) % 3), [1, 2], [1, 1]),
        ((first, first + 0.1 * second), [1, 1], [1, -1]),
    ]:
        assert coverage(*learnt).is_new(np.array([usual, new], float)).tolist() == [False, True]
