"""What is done where the model states nothing: the distance, gaps, and runs that mostly fail."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    SIGMAS,
    Counted,
    add_noise,
    assert_learnt,
    assert_moments,
    listen,
    run,
)

SPREADS = {"s": dist.Uniform(0.1, 10)}
VALUES = np.random.default_rng(0).normal(0, 1.5, 20)


def noise(key, params):
    return params["s"] * jax.random.normal(key, (20,))


@pytest.mark.long
def test_many_outputs_get_a_learned_distance():
    model = gl.Model(SPREADS, noise, VALUES)
    result = run(model, max_simulations=30_000)
    grid = np.linspace(0.1, 10, 2000)
    weights = special.softmax(stats.norm.logpdf(VALUES, 0, grid[:, None]).sum(axis=1))
    mean = weights @ grid
    assert_learnt(result.samples["s"], mean, (weights @ (grid - mean) ** 2) ** 0.5, 1000)
    assert not any("reproduce" in text for text in result.warnings)
    assert run(model, kernel=result.kernel, num_draws=10).epsilon == result.epsilon


@pytest.mark.long
@pytest.mark.longest
def test_a_learned_distance_still_reports_data_out_of_reach():
    result = run(gl.Model(SPREADS, noise, 30 * VALUES), max_simulations=10_000)
    assert any("does not reproduce" in text for text in result.warnings)


@pytest.mark.long
def test_a_stated_distance_is_kept_and_so_is_that_of_a_checkpoint(tmp_path):
    stated = gl.Model(SPREADS, noise, VALUES, distance="euclidean")
    first = run(stated, max_simulations=4000, checkpoint=tmp_path / "run")
    # No run comes near 20 values at once, and one without noise is as far as their own length.
    assert first.stats["distance"].min() > np.linalg.norm(VALUES) / 2
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    longer = run(stated, max_simulations=6000, checkpoint=tmp_path / "run")
    plain = gl.Model(SPREADS, noise, VALUES)
    resumed = run(plain, max_simulations=6000, checkpoint=tmp_path / "copy")
    assert np.array_equal(resumed.samples["s"], longer.samples["s"])


PAIR = {"theta": dist.Normal().expand([2])}


def in_two_units(key, params):
    return (params["theta"] + 0.1 * jax.random.normal(key, (2,))) * jnp.array([1, 1000])


@pytest.mark.long
def test_a_few_outputs_of_unlike_noise_get_a_learned_distance():
    result = run(gl.Model(PAIR, in_two_units, [0.5, 500]), max_simulations=30_000)
    for theta in np.moveaxis(result.samples["theta"], -1, 0):
        assert_learnt(theta, 0.5 / 1.01, 101**-0.5, 1000)
    assert not any("blurs" in text for text in result.warnings)


@pytest.mark.long
def test_an_output_without_noise_is_scaled_and_stays_so(tmp_path):
    def simulator(key, params):
        return jnp.array([params["theta"][0], in_two_units(key, params)[1]])

    model = gl.Model(PAIR, simulator, [0.5, 500])
    result, again = (run(model, max_simulations=30_000, checkpoint=tmp_path) for _ in range(2))
    np.testing.assert_array_equal(again.samples["theta"], result.samples["theta"])
    assert np.std(result.samples["theta"][..., 0]) < 0.1
    assert_learnt(result.samples["theta"][..., 1], 0.5 / 1.01, 101**-0.5, 1000)
    assert run(model, kernel=result.kernel, num_draws=10).epsilon == result.epsilon


@pytest.mark.long
def test_outputs_of_like_noise_are_compared_as_they_are_and_the_pilot_is_counted(tmp_path):
    simulator = Counted(add_noise)
    model = gl.Model(PAIR, simulator, [0.5, 1.0])
    options = {"num_particles": 200, "max_simulations": 3000, "checkpoint": tmp_path}
    result = listen(gl.smc, 0, model, **options)[0]
    assert simulator.count == 2 * result.num_simulations  # it counts entries
    gaps = result.recycled.summaries - [0.5, 1.0]
    np.testing.assert_allclose(result.recycled.distance, np.hypot(*gaps.T), atol=1e-5)
    assert listen(gl.smc, 0, model, **options)[0].num_simulations == result.num_simulations


READINGS = np.array([0.3, np.nan, 1.1, np.nan, 0.6])


def over_a_limit(key, params, otherwise=jnp.nan):
    values = params["theta"] + jax.random.normal(key, (5,))
    return jnp.where(values > 0, values, otherwise)


def over_a_limit_in_numpy(rng, params):
    values = rng.normal(params["theta"][:, None], size=(len(params["theta"]), 5))
    return np.where(values > 0, values, np.nan)


@pytest.mark.parametrize(
    ("method", "simulator"),
    [
        (gl.sample, over_a_limit),
        (gl.smc, gl.host_simulator(over_a_limit_in_numpy, batched=True)),
        pytest.param(gl.infer, over_a_limit, marks=[pytest.mark.long, pytest.mark.longest]),
    ],
)
def test_gaps_that_the_simulator_also_makes_are_not_ignored(method, simulator):
    model = gl.Model(NORMAL_PRIOR, simulator, READINGS, missing="ignore")
    options = {"num_particles": 100} if method is gl.smc else {}
    with pytest.raises(ValueError, match="a gap says something.*write it as a number"):
        listen(method, 0, model, max_simulations=1000, **options)


@pytest.mark.long
@pytest.mark.longest
def test_the_limit_in_place_of_such_gaps_gives_the_censored_posterior():
    model = gl.Model(NORMAL_PRIOR, lambda k, p: over_a_limit(k, p, 0.0), np.nan_to_num(READINGS))
    grid = np.linspace(-4, 4, 2000)
    logs = stats.norm.logpdf([0, 0.3, 1.1, 0.6], grid[:, None]).sum(axis=1)
    weights = special.softmax(logs + 2 * stats.norm.logcdf(-grid))
    mean = weights @ grid
    theta = listen(gl.infer, 0, model, max_simulations=3000)[0].samples["theta"]
    assert_learnt(theta, mean, (weights @ (grid - mean) ** 2) ** 0.5)


def test_runs_that_break_off_and_gaps_that_are_always_made_are_no_outcomes():
    def fragile(key, params):
        coin, own = jax.random.split(key)
        values = (params["theta"] + jax.random.normal(own, (5,))).at[1].set(jnp.nan)
        return jnp.where(jax.random.bernoulli(coin, 0.2) & (jnp.arange(5) > 2), jnp.nan, values)

    model = gl.Model(NORMAL_PRIOR, fragile, READINGS, missing="ignore", epsilon=1.0)
    assert_moments(run(model, max_simulations=10_000).samples["theta"], 1 / 2.5, 2.5**-0.5)


@pytest.mark.long
def test_parameters_at_which_most_runs_fail_keep_their_share():
    def simulator(key, params):
        coin, own = jax.random.split(key)
        fails = (params["theta"] > 0) & jax.random.bernoulli(coin, 0.9)
        return jnp.where(fails, jnp.nan, add_noise(own, params))

    posterior = listen(gl.infer, 0, gl.Model(NORMAL_PRIOR, simulator, 0.0), max_simulations=5000)[0]
    share = np.mean(posterior.samples["theta"] > 0)
    # It rests on the 100 or so successes above 0, and on 2,560 draws.
    assert abs(share - 1 / 11) < SIGMAS * np.hypot(0.1 / 11, (10 / 121 / 2560) ** 0.5)
