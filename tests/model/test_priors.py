"""Each kind of prior, sampled end to end against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from tests.helpers import Counted, add_noise, assert_mean, assert_moments, mixed, run


def draws(model, **options):
    kernel = mixed(model, **options)
    return run(model, kernel=kernel, num_chains=128, num_draws=300, num_warmup=200).samples


def test_nothing_happens_outside_a_bounded_prior():
    simulator = Counted(add_noise)
    theta = draws(gl.Model({"theta": dist.Uniform(0, 1)}, simulator, 3.0, epsilon=0.5))["theta"]
    seen = np.concatenate([theta.ravel(), *simulator.seen])
    assert seen.min() >= 0 and seen.max() <= 1
    sd = 1.25**0.5
    exact = stats.truncnorm(-3 / sd, -2 / sd, 3, sd)
    assert_moments(theta, exact.mean(), exact.std())


def test_a_support_that_depends_on_another_parameter():
    def prior():
        numpyro.sample("b", dist.Uniform(0, numpyro.sample("a", dist.Uniform(0, 1))))

    samples = draws(gl.Model(prior, lambda _, p: p["a"], 9.0, epsilon=np.inf), gamma=0.1)
    assert (samples["b"] <= samples["a"]).all()
    assert_mean(samples["a"], 0.5)
    assert_mean(samples["b"], 0.25)


@pytest.mark.long
def test_a_simplex_with_exact_matching():
    def counts(key, params):
        return jnp.bincount(jax.random.choice(key, 3, (3,), p=params["p"]), length=3)

    prior = {"p": dist.Dirichlet(np.ones(3))}
    p = draws(gl.Model(prior, counts, [2, 1, 0], weighting="uniform", epsilon=0))["p"]
    for index, mean in enumerate([1 / 2, 1 / 3, 1 / 6]):
        assert_mean(p[..., index], mean)


@pytest.mark.long
@pytest.mark.parametrize("extra", [{}, {"theta": dist.Exponential(2.0)}])
def test_an_integer_parameter(extra):
    def thinned(key, params):
        return jnp.sum(jax.random.bernoulli(key, 0.5, (40,)) & (jnp.arange(40) < params["k"]))

    model = gl.Model({"k": dist.Poisson(6.0), **extra}, thinned, 4, weighting="uniform", epsilon=0)
    samples = draws(model, gamma=0.2, scale=1.5)
    assert samples["k"].dtype.kind == "i"
    assert_moments(samples["k"], 7, 3**0.5)
    if extra:
        assert_mean(samples["theta"], 0.5)


@pytest.mark.long
def test_a_matrix_parameter():
    prior = {"theta": dist.Normal(0, 1).expand([2, 3])}
    observed = np.arange(6.0).reshape(2, 3) / 3
    theta = draws(gl.Model(prior, add_noise, observed, epsilon=2.0))["theta"]
    assert theta.shape == (128, 300, 2, 3)
    for index in np.ndindex(2, 3):
        assert_mean(theta[(..., *index)], observed[index] / 6)
