"""`refine` approximates, so its bounds are shares of the error that it sets out to remove."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, add_noise, normal_model, run


def gap(draws, grid, density):
    """The Kolmogorov distance from a density known on a grid."""
    return stats.kstest(draws, lambda x: np.interp(x, grid, density.cumsum() / density.sum()))[0]


@pytest.mark.long
def test_each_mode_is_adjusted_on_its_own():
    result = run(gl.problems.mixture(0.5), max_simulations=100_000)
    theta, grid = gl.refine(0, result, 20_000, method="linear")["theta"], np.linspace(-4, 4, 4001)
    exact = stats.norm.pdf(grid) * stats.norm.pdf(1.5, abs(grid), 0.05**0.5)
    assert len(np.unique(theta, axis=0)) == 20_000
    assert (
        gap(theta[:, 0], grid, exact)
        < gap(result.samples["theta"][..., 0].ravel(), grid, exact) / 4
    )


def spread(key, params):
    return params["theta"] * jax.random.normal(key, (4,))


@pytest.mark.long
@pytest.mark.longest
def test_a_bounded_scale_parameter_which_no_line_can_follow():
    observed, grid = np.array([0.3, -0.2, 0.5, -0.1]), np.linspace(0.1, 2, 2001)
    model = gl.Model({"theta": dist.Uniform(0.1, 2)}, spread, observed, epsilon=0.7)
    result = run(model, kernel=gl.isir(model, batch_size=20), max_simulations=200_000)
    theta = gl.refine(0, result, 20_000)["theta"]
    exact = stats.norm.pdf(observed[:, None], 0, grid).prod(axis=0)
    assert theta.min() >= 0.1 and theta.max() <= 2
    assert gap(theta, grid, exact) < gap(result.samples["theta"].ravel(), grid, exact) / 4


@pytest.mark.long
@pytest.mark.longest
def test_the_forward_network_on_long_summaries():
    def simulator(key, params):
        return params["theta"] + 2 * jax.random.normal(key, (20,))

    model = gl.Model(NORMAL_PRIOR, simulator, np.linspace(-2, 4, 20), epsilon=8.0)
    result = run(model, kernel=gl.isir(model, batch_size=20), max_simulations=30_000)
    theta, grid = gl.refine(0, result, 20_000, method="network")["theta"], np.linspace(-4, 4, 4001)
    exact = stats.norm.pdf(grid, 5 / 6, 6**-0.5)
    assert gap(theta, grid, exact) < gap(result.samples["theta"].ravel(), grid, exact) / 4


@pytest.mark.long
def test_exact_integers_are_only_smoothed():
    def thinned(key, params):
        return jnp.sum(jax.random.bernoulli(key, 0.5, (40,)) & (jnp.arange(40) < params["k"]))

    model = gl.Model({"k": dist.Poisson(6.0)}, thinned, 0, weighting="uniform", epsilon=0)
    result = run(model, kernel=gl.isir(model, batch_size=20), max_simulations=200_000)
    k = gl.refine(0, result, 20_000)["k"]
    assert k.dtype.kind == "i" and k.min() == 0
    np.testing.assert_allclose(
        np.bincount(k)[:8] / len(k), stats.poisson.pmf(range(8), 3), atol=0.02
    )


@pytest.mark.long
def test_it_does_not_extrapolate_to_data_that_the_model_cannot_make():
    model = gl.Model({"theta": dist.Uniform(0, 1)}, add_noise, 9.0, epsilon=4.0)
    result = run(model, kernel=gl.isir(model, batch_size=20), max_simulations=30_000)
    with pytest.warns(gl.SamplingWarning, match="outside those simulated"):
        theta = gl.refine(0, result, 5000)["theta"]
    assert theta.mean() == pytest.approx(result.samples["theta"].mean(), abs=0.03)


def test_a_run_without_global_candidates_is_refused():
    model = normal_model()
    with pytest.raises(ValueError, match="global candidates"):
        gl.refine(0, run(model, kernel=gl.random_walk(model, 1.0), init={"theta": 0.0}), 10)
