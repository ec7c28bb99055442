"""SciPy's distributions that look like a family of NumPyro's, and are not."""

import jax
import numpy as np
import pytest
from scipy import stats

from glabcjax.model.priors.from_scipy import from_scipy

POINTS = np.array([0.1, 0.5, 0.9])


class Rising(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return q**0.5


class Doubled(stats.rv_discrete):
    def _pmf(self, k, p):
        return stats.binom.pmf(k, 2, p)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.t(np.inf),
        stats.t(np.inf, 1, 2),
        stats.t(1e12),
        stats.t([np.inf, 3]),
        stats.t([np.inf, np.inf]),
        Rising(a=0, b=1, name="uniform")(),
        Rising(a=0, b=1, name="norm")(),
        Rising(a=0, b=1, name="expon")(scale=2),
    ],
)
def test_the_density_and_the_draws_are_scipys(frozen):
    converted = from_scipy("prior", frozen)
    points = POINTS[:, None]
    np.testing.assert_allclose(converted.log_prob(points), frozen.logpdf(points), atol=0.01)
    levels = frozen.cdf(converted.sample(jax.random.key(0), (2000,)))
    assert levels.shape[1:] == np.shape(frozen.median())
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3


def test_a_discrete_family_under_a_known_name():
    converted = from_scipy("prior", Doubled(a=0, b=2, name="bernoulli")(0.5))
    np.testing.assert_allclose(np.exp(converted.log_prob(np.arange(3))), [0.25, 0.5, 0.25], 1e-5)


@pytest.mark.parametrize("frozen", [stats.norm(0, np.inf), stats.truncnorm([0, -np.inf], 2)])
def test_an_infinite_argument_that_cannot_be_served_is_named(frozen):
    with pytest.raises(ValueError, match="^the prior "):
        from_scipy("the prior", frozen)
