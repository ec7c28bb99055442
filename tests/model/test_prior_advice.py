"""SciPy's priors and far tails are taken, and the advice for a refused prior works."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import stats

import glabcjax as gl


def model_of(prior):
    return gl.Model({"rate": prior}, lambda key, _: jax.random.normal(key), 0.0)


def draws_and_density(prior):
    space = model_of(prior).space
    keys = jax.random.split(jax.random.key(0), 2000)
    decoded = jax.jit(jax.vmap(lambda key: space.decode(space.sample(key))))(keys)
    return np.asarray(decoded.position["rate"], float), decoded.log_prior - decoded.log_jacobian


def rare(make):
    return pytest.param(make, marks=pytest.mark.long)


@pytest.mark.parametrize(
    "make",
    [
        stats.Normal,
        lambda: stats.truncnorm(6, 8),
        lambda: stats.truncate(stats.Normal(mu=1.0, sigma=2.0), 0, 3),
        rare(lambda: stats.Normal(mu=2.0, sigma=3.0)),
        rare(lambda: stats.Uniform(a=1.0, b=4.0)),
        rare(lambda: 1 - 2 * stats.exp(stats.Normal())),
        rare(lambda: stats.Mixture([stats.Uniform(a=0.0, b=1.0), stats.Uniform(a=2.0, b=4.0)])),
        rare(lambda: stats.make_distribution(stats.gamma)(a=0.7)),
        rare(lambda: stats.truncnorm(-41, -40)),
        rare(lambda: stats.skewcauchy(0.5)),
    ],
)
def test_a_scipy_prior_has_scipys_draws_and_density(make):
    prior = make()
    draws, density = draws_and_density(prior)
    assert stats.kstest(draws, prior.cdf).pvalue > 1e-6
    np.testing.assert_allclose(density, prior.logpdf(draws), atol=0.005)


@pytest.mark.long
def test_a_tabulated_prior_may_be_an_array_or_of_integers():
    prior = stats.triang([0.2, 0.9], scale=[1.0, 3.0])
    draws, density = draws_and_density(prior)
    assert stats.kstest(prior.cdf(draws).ravel(), "uniform").pvalue > 1e-6
    np.testing.assert_allclose(density, prior.logpdf(draws).sum(axis=1), atol=0.01)

    prior = stats.geom(0.2, loc=3)
    draws, density = draws_and_density(prior)
    assert abs(draws.mean() - prior.mean()) < 4.5 * prior.std() / len(draws) ** 0.5
    np.testing.assert_allclose(density, prior.logpmf(draws), atol=1e-4)


def test_numpyros_own_far_interval_has_its_density():
    draws, density = draws_and_density(dist.TruncatedNormal(1.0, 2.0, low=13.0, high=17.0))
    np.testing.assert_allclose(density, stats.truncnorm(6, 8, 1, 2).logpdf(draws), atol=1e-3)


@pytest.mark.parametrize("x64", [True, rare(False)])
def test_64_bits_are_not_advised_where_they_do_not_help(x64):
    with jax.enable_x64(x64):
        with pytest.raises(ValueError, match="prior of rate .*Normal on .* logarithm") as caught:
            model_of(dist.Gamma(0.001, 0.001))
        assert "x64" not in str(caught.value)
        assert model_of(dist.Normal(0.0, 10.0)).space.labels == ["rate"]


def test_64_bits_are_advised_where_they_help():
    with pytest.raises(ValueError, match="prior of rate .*jax_enable_x64"):
        model_of(dist.Normal(3e9, 1.0))
    with jax.enable_x64():
        assert model_of(dist.Normal(3e9, 1.0)).space.dtype == np.float64


@pytest.mark.parametrize("x64", [False, rare(True)])
@pytest.mark.parametrize(
    "support", [constraints.ordered_vector, rare(constraints.positive_ordered_vector)]
)
def test_an_improper_ordered_prior_is_named_with_one_that_works(support, x64):
    with jax.enable_x64(x64):
        with pytest.raises(TypeError, match=r"prior of 'rate' \(ImproperUniform\)") as caught:
            model_of(dist.ImproperUniform(support, (), (3,)))
        advised = str(caught.value).rpartition("such as ")[2].removesuffix(".")
        draws, _ = draws_and_density(eval(advised, vars(dist) | {"transforms": transforms}))
        assert draws.shape == (2000, 3)
        assert (np.diff(draws) >= 0).all()
        assert (draws > 0).all() == (support is constraints.positive_ordered_vector)
