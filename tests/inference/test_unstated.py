"""What is done where the model states nothing: the distance, and runs that mostly fail."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, SIGMAS, add_noise, assert_learnt, listen, run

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
