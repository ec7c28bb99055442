"""A few outputs that repeat one row share its density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.learning.summaries.repeated_rows import find_repeats
from tests.helpers import assert_learnt, infer


def pairs(seed, repeats=4):
    """Inputs, and rows whose correlation has either sign, shaped (simulation, repeat, column)."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(600, 2))
    first, noise = rng.normal(size=(2, 600, repeats))
    return inputs, np.stack([inputs[:, :1] + first, inputs[:, 1:] * first + noise], axis=2)


@pytest.mark.parametrize("seed", range(4))
def test_repeats_are_found_in_any_order(seed):
    inputs, rows = pairs(seed)
    order = np.random.default_rng(seed).permutation(8)
    table = find_repeats(inputs, rows.reshape(600, 8)[:, order])
    assert sorted(np.sort(order[table]).tolist()) == np.arange(8).reshape(4, 2).tolist()
    assert (order[table] % 2 == order[table[0]] % 2).all()


@pytest.mark.parametrize("change", [lambda x, t: x + 0.5, lambda x, t: 2 * x, lambda x, t: x + t])
def test_outputs_that_differ_are_no_repeats(change):
    inputs, rows = pairs(0)
    rows[:, 3, 1] = change(rows[:, 3, 1], inputs[:, 0])
    assert find_repeats(inputs, rows.reshape(600, 8)) is None


def correlation(rho):
    return jnp.array([[1, 2 * rho], [2 * rho, 4]])


@pytest.mark.long
def test_a_correlation_is_learnt_from_six_pairs_and_kept(tmp_path):
    def simulator(key, params):
        return jax.random.multivariate_normal(key, jnp.zeros(2), correlation(params["rho"]), (6,))

    observed = np.asarray(simulator(jax.random.key(0), {"rho": 0.5}))
    posterior = infer(gl.Model({"rho": dist.Uniform(-0.9, 0.9)}, simulator, observed))
    grid = np.linspace(-0.9, 0.9, 181)
    weights = [stats.multivariate_normal.pdf(observed, cov=correlation(r)).prod() for r in grid]
    exact = np.average(grid, weights=weights), np.cov(grid, aweights=weights) ** 0.5
    assert posterior.weights["rows"] > 0.5
    assert_learnt(posterior.samples["rho"], *exact)
    posterior.save(tmp_path / "saved")
    at = {"rho": grid[20:-20:20]}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), atol=1e-4
    )


@pytest.mark.long
def test_repeats_that_share_their_noise_are_not_counted_as_independent():
    def simulator(key, params):
        noise = jax.random.normal(key, (7,))
        return params["theta"] + noise[0] + 0.5 * noise[1:]

    observed = np.linspace(0.3, 1.7, 6)
    posterior = infer(gl.Model({"theta": dist.Normal()}, simulator, observed))
    variance = 1 + 0.25 / 6
    exact = 1 / (1 + variance), (variance / (1 + variance)) ** 0.5
    assert_learnt(posterior.samples["theta"], *exact)
