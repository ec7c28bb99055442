"""The default proposal as it is drawn on the host, and how its size and width are chosen."""

import jax
import numpy as np
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains import runner
from glabcjax.chains.proposing import propose
from glabcjax.model.decoding import describe
from glabcjax.proposals.mixture import fit_tailed, mean_covariance
from glabcjax.simulators.cost import simulation_cost
from tests.helpers import (
    NORMAL_PRIOR,
    SIGMAS,
    add_noise,
    fitted_proposal,
    mixture_log_density,
    normal_model,
    run,
)

COUNT = 200_000


def draw(proposal, rows):
    return propose(proposal.space, proposal, Stream((0,)), rows, ())


@pytest.mark.parametrize("size", [1, 2, 3, 8, 41])
def test_the_density_is_that_of_the_compiled_kernel_however_far_out(size):
    proposal = fitted_proposal(size)
    vectors = draw(proposal, range(500)).vectors * np.geomspace(1, 1e6, 500, dtype="f")[:, None]
    found = proposal.vectorised.log_prob(vectors.T)
    assert found == pytest.approx(mixture_log_density(proposal.fitted, vectors), rel=1e-4, abs=1e-3)
    rows = describe(proposal.space, vectors[:50])
    compiled = rows.log_prior - jax.jit(jax.vmap(proposal.log_prob))(rows.vector)
    ratios = proposal.vectorised.log_ratio(found[:50], rows.log_prior, -np.inf)
    assert ratios == pytest.approx(np.asarray(compiled), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(("size", "floor"), [(1, -np.inf), (2, -3.5), (3, -np.inf)])
def test_weighted_draws_are_the_prior(size, floor):
    proposal = fitted_proposal(size, floor)
    vectors, floors, log_ratio = draw(proposal, range(COUNT))
    log_prior = stats.norm.logpdf(vectors).sum(axis=1)
    weights = np.exp(log_ratio(log_prior)) * (log_prior >= floors)
    first, last = vectors[:, 0], vectors[:, -1]
    for values, mean in [(1, 1), (first, 0), (last**2, 1), (first > 2, stats.norm.sf(2))]:
        terms = weights * values
        assert abs(terms.mean() - mean) < SIGMAS * terms.std() / COUNT**0.5


def test_a_candidate_does_not_depend_on_its_block():
    proposal = fitted_proposal(3)
    whole, part = (draw(proposal, rows).vectors for rows in (range(5000), range(1001, 1064)))
    assert np.array_equal(whole[1001:1064], part)


@pytest.mark.parametrize("x64", [False, True])
def test_threads_change_no_draw(x64, monkeypatch):
    with jax.enable_x64(x64):
        model, draws = normal_model(), []
        for least in (0, np.inf):
            monkeypatch.setattr(runner, "WORTH_A_THREAD", least)
            draws.append(run(model, max_simulations=20_000).samples["theta"])
    assert np.array_equal(*draws) and draws[0].dtype == ("f8" if x64 else "f4")


def test_a_dearer_simulator_earns_more_components():
    def long_walk(key, params):
        return params["theta"] + jax.random.normal(key, (1000,)).mean()

    simulators = [add_noise, long_walk, gl.host_simulator(lambda rng, params: rng.normal())]
    costs = [simulation_cost(gl.Model(NORMAL_PRIOR, fn, 0.0).engine) for fn in simulators]
    assert 100 * costs[0] < costs[1] < costs[2] == np.inf
    angles, radii = np.random.default_rng(0).normal([[0], [1]], [[9], [0.03]], (2, 4000))
    ring, sizes = (radii * [np.cos(angles), np.sin(angles)]).T, []
    for cost in (costs[0], costs[2]):
        fit = fit_tailed(np.random.default_rng(0), ring, np.ones(4000), None, cost)
        sizes.append(np.isfinite(fit.core.log_heights).sum())
    assert 4 < sizes[0] < sizes[1]


def test_a_noisy_simulator_gets_at_least_twice_the_posteriors_variance():
    """With K blind to the parameters, the best proposal is the root of a Gaussian posterior."""
    rng = np.random.default_rng(0)
    points, log_target = rng.normal(size=(2000, 2)), -rng.exponential(size=2000)
    fit = fit_tailed(rng, points, np.ones(2000), log_target, np.inf)
    assert np.trace(mean_covariance(fit)) / 2 > 2 * (1 - SIGMAS * (1 / 2000 + 4 / 2000) ** 0.5)
