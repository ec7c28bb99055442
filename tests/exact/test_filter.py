"""The particle filter is unbiased, and its rows are those that the user meant."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.internals.particle_keys import particle_key
from tests.exact import models
from tests.exact.models import LEVELS, TIMES, assert_unbiased

PRIOR = {"a": dist.Normal()}


@pytest.mark.parametrize("num_particles", [3, 50])
def test_it_is_unbiased_against_kalman_with_uneven_times_and_gaps(num_particles):
    levels = np.where(np.isin(np.arange(12), [0, 5, 6]), np.nan, LEVELS)
    exact = models.drifting_log_likelihood(1.0, levels)
    assert_unbiased(models.drifting_model(levels), {"mean": 1.0}, exact, num_particles)


def test_it_is_unbiased_against_the_forward_algorithm():
    exact = models.switching_log_likelihood(0.7)
    assert_unbiased(models.switching_model(), {"stay": 0.7}, exact, 5)


def autoregression(values):
    def observe(state, params, row):
        return dist.Normal(params["a"] * row["previous"])

    steps = gl.state_space(lambda key, params: (), lambda key, state, *_: state, observe)
    return gl.Model(PRIOR, steps, values, missing="ignore")


def test_a_process_with_no_randomness_gives_the_likelihood_itself():
    exact = stats.norm([0, 0.5, 1]).logpdf([1, 2, 0]).sum()
    model = autoregression([1, 2, 0])
    assert model.log_likelihood(0, {"a": 0.5}) == pytest.approx(exact, abs=1e-5)
    assert model.simulate(0, {"a": 0.5})[1] % 1  # though the data are whole numbers


def test_a_gap_that_the_next_row_reads_is_integrated_out():
    exact = stats.norm([0, 0.64], [1, 1.64**0.5]).logpdf([1, 2]).sum()
    assert_unbiased(autoregression([1, np.nan, 2]), {"a": 0.8}, exact, 2)


def rows_seen(observed, name, **options):
    """What the rows hold under this name, shown through a measurement with no noise."""

    def observe(state, params, row):
        return dist.Normal(row[name] + 0 * params["a"], 1e-6)

    steps = gl.state_space(lambda key, params: 0.0, lambda key, x, *_: x, observe, **options)
    return pytest.approx(
        gl.Model(PRIOR, steps, observed).simulate(0, {"a": 0.0}).tolist(), abs=1e-3
    )


DATES = ["2024-02-27", "2024-03-01", "2024-03-02"]


@pytest.mark.parametrize(
    ("index", "times", "intervals"),
    [
        (None, [1, 2, 3], [1, 1, 1]),
        (np.arange(3), [0, 1, 2], [1, 1, 1]),
        ([2.0, 2.5, 4], [2, 2.5, 4], [0.5, 0.5, 1.5]),
        (pandas.to_datetime(DATES), [0, 3, 4], [3, 3, 1]),
        (DATES, [0, 3, 4], [3, 3, 1]),
    ],
    ids=["default", "from zero", "uneven", "dates", "dates as text"],
)
def test_times_are_the_index(index, times, intervals):
    observed = pandas.Series(np.full(3, 0.5), index)
    assert rows_seen(observed, "t") == times
    assert rows_seen(observed, "dt") == intervals


def test_covariates_are_matched_by_index_and_t0_sets_the_first_interval():
    observed = pandas.Series(np.full(3, 0.5), [10, 20, 30])
    covariates = pandas.DataFrame({"dose": [4.0, 3, 1, 2]}, [40, 30, 10, 20])
    assert rows_seen(observed, "dose", covariates=covariates) == [1, 2, 3]
    assert rows_seen(observed, "dt", t0=8) == [2, 10, 10]


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        ([3, 1, 2], {}, "sort_index"),
        (["01/02/2024", "02/02/2024", "03/02/2024"], {}, "more than one date"),
        ([1, 2, 3], {"t0": 2}, "no later than"),
        ([1, 2, 3], {"covariates": {"x": [1.0, 2]}}, "3 rows"),
        ([1, 2, 3], {"covariates": {"x": [1.0, np.nan, 3]}}, "Fill it in"),
        ([1, 2, 3], {"covariates": {"t": [1.0, 2, 3]}}, "Rename"),
        ([1, 2, 3], {"covariates": pandas.Series([1.0, 2, 3], [2, 3, 4])}, "one row for each"),
    ],
)
def test_rows_that_are_ambiguous_are_refused(index, options, message):
    with pytest.raises(ValueError, match=message):
        rows_seen(pandas.Series(np.full(3, 0.5), index), "t", **options)


@pytest.mark.parametrize("by_name", [True, False])
def test_a_table_is_measured_by_name_or_as_vectors_with_gaps_in_part(by_name):
    def observe(state, params, row):
        if by_name:
            return {"b": dist.Normal(2 * params["a"]), "z": dist.Normal(params["a"])}
        return dist.MultivariateNormal(params["a"] * jnp.array([1, 2]), jnp.eye(2))

    table = pandas.DataFrame({"z": [0.5, np.nan], "b": [3.0, 1.0]})
    steps = gl.state_space(lambda key, params: 0.0, lambda key, x, *_: x, observe)
    model = gl.Model(PRIOR, steps, table, missing="ignore")
    exact = stats.norm([1, 2, 2]).logpdf([0.5, 3, 1]).sum()
    assert model.log_likelihood(0, {"a": 1.0}) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "measure", [dist.Poisson, lambda mean: dist.NegativeBinomial2(mean, 3.0)], ids=["poisson", "nb"]
)
def test_an_extinct_process_explains_zeros_and_nothing_else(measure):
    def step(key, count, params, row):
        return jax.random.poisson(key, count * params["a"])  # which needs one of JAX's own keys

    steps = gl.state_space(lambda key, params: 0, step, lambda count, *_: measure(1.0 * count))
    model = gl.Model(PRIOR, steps, [0, 0, 0])
    assert model.log_likelihood(0, {"a": 1.0}, num_particles=4) == pytest.approx(0, abs=1e-5)
    assert model.with_observed([0, 1, 0]).log_likelihood(0, {"a": 1.0}, num_particles=4) == -np.inf


def test_simulations_have_the_covariance_of_the_process():
    keys = jax.random.split(jax.random.key(0), 20_000)
    simulated = jax.vmap(models.drifting_model().simulate, (0, None))(keys, {"mean": 1.0})
    exact = models.covariance() + models.NOISE**2 * np.eye(len(TIMES))
    assert abs(np.cov(simulated.T) - exact).max() < 4.5 * exact[0, 0] * (2 / len(keys)) ** 0.5


def test_the_keys_of_particles_give_independent_uniforms():
    def draws(key):
        first, second, third = jax.random.split(key, 3)
        deeper = [jax.random.fold_in(first, 1), jax.random.fold_in(second, 0)]
        return jnp.concatenate([jax.random.uniform(own, (2,)) for own in (first, third, *deeper)])

    count = 200_000
    table = np.asarray(jax.vmap(draws)(jax.random.split(particle_key(jax.random.key(0)), count)))
    table = np.column_stack([table, np.roll(table, 1, axis=0)])  # and those of the next particle
    assert abs(np.corrcoef(table.T) - np.eye(16)).max() < 4.5 / count**0.5
    assert stats.kstest(table[:, :8].ravel(), "uniform").pvalue > 1e-4


def test_its_memory_does_not_grow_with_the_series_and_it_lowers_for_accelerators():
    def program(count):
        model = gl.Model(models.PRIOR, models.drifting(), np.full(count, 0.5))
        return jax.jit(lambda key: model.log_likelihood(key, {"mean": 0.0}, num_particles=1000))

    key = jax.random.key(0)
    short, long = (program(count).lower(key).compile().memory_analysis() for count in (10, 1000))
    assert long.temp_size_in_bytes < 1.5 * short.temp_size_in_bytes
    assert jax.export.export(program(10), platforms=["cuda", "tpu"])(key).platforms
