import jax
import numpy as np
import pytest
from scipy import stats

from glabcjax.model.candidates import Candidates
from glabcjax.proposals.families import FAMILIES, refit
from glabcjax.proposals.mixture import fit_tailed, mean_covariance
from tests.helpers import SIGMAS, normal_model

KEY = jax.random.key(0)


def two_modes(size, count=2000):
    """Points of equal number in two modes, with weights that make one 5% of the whole."""
    points = np.random.default_rng(0).normal(size=(count, size))
    points[::2, 0] += 30
    return points, np.resize([0.05, 0.95], count) / (count / 2)


@pytest.mark.long
@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_density(name):
    """Importance weights towards any normalised density must average 1."""
    points = np.random.default_rng(0).normal(size=(1500, 2)) @ [[2.0, 1.0], [0.0, 0.5]]
    proposal = FAMILIES[name](KEY, points, np.full(1500, 1 / 1500))
    drawn = jax.jit(jax.vmap(proposal.sample))(jax.random.split(KEY, 20_000))
    inner = stats.multivariate_normal([0.3, 0.1], 0.7 * np.cov(points.T))
    ratios = np.exp(inner.logpdf(drawn) - jax.jit(jax.vmap(proposal.log_prob))(drawn))
    assert ratios.std() < 1.5
    assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / 20_000**0.5


@pytest.mark.parametrize("size", [1, 3, 20])
def test_the_mixture_keeps_a_minor_mode(size):
    proposal = FAMILIES["mixture"](KEY, *two_modes(size))
    drawn = np.asarray(jax.jit(jax.vmap(proposal.sample))(jax.random.split(KEY, 4000)))
    assert 0.03 < np.mean(abs(drawn[:, 0] - 30) < 4) < 0.15
    assert np.mean(abs(drawn[:, 0] - 15) < 8) < 0.05


def test_a_fit_to_few_points_is_seldom_narrower_than_the_best_proposal():
    """If noise is all, that has twice the posterior's variance. Half of plain fits fall short."""
    narrow, count = [], 200
    for rng in map(np.random.default_rng, range(count)):
        points, log_target = rng.normal(size=(300, 4)), -rng.exponential(size=300)
        fit = fit_tailed(rng, points, np.ones(300), log_target, 0.0)
        narrow.append(np.diag(mean_covariance(fit)).mean() < 2)
    assert np.mean(narrow) < 0.5 - SIGMAS * 0.5 / count**0.5


@pytest.mark.parametrize("name", ["mixture", "kde", "gaussian"])
def test_identical_points_in_ten_dimensions_give_a_density(name):
    proposal = FAMILIES[name](KEY, np.ones((50, 10)), np.full(50, 0.02))
    assert np.isfinite(jax.jit(lambda key: proposal.log_prob(proposal.sample(key)))(KEY))


def test_all_weight_on_one_point_keeps_the_last_proposal():
    zeros, distances = np.zeros(100), np.r_[0.0, np.full(99, 50.0)]
    rows = Candidates(np.arange(100.0)[:, None], zeros, distances, zeros, zeros[:, None], zeros)
    assert refit(FAMILIES["mixture"], KEY, normal_model(), rows, 0.5) is None
