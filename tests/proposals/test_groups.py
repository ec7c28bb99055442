"""The default proposal as long runs draw it: in groups of blocks, by a compiled program."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains import loop, runner
from glabcjax.chains.proposing import LARGEST_SIZE, propose_group
from glabcjax.inference import run as sampling
from glabcjax.model.decoding import describe
from tests.helpers import (
    SIGMAS,
    assert_mean,
    assert_moments,
    fitted_proposal,
    mixture_log_density,
    normal_model,
    normal_posterior,
    run,
)

COUNT, BUDGET = 200_000, 2_000_000


@pytest.mark.parametrize(
    ("size", "floor", "x64"),
    [(1, -np.inf, False), (2, -3.5, False), (3, -np.inf, True), (LARGEST_SIZE, -np.inf, False)],
)
def test_weighted_draws_are_the_prior(size, floor, x64):
    with jax.enable_x64(x64):
        vectors, ratios = propose_group(fitted_proposal(size, floor), Stream((0,)), range(COUNT))
    barred = np.isnan(vectors[:, 0])
    assert barred.any() == (floor > -np.inf) and np.array_equal(barred, ratios == -np.inf)
    first, last = np.nan_to_num(vectors[:, [0, -1]].T)
    for values, mean in [(1, 1), (first, 0), (last**2, 1), (first > 2, stats.norm.sf(2))]:
        terms = np.exp(ratios.astype(float)) * values
        assert abs(terms.mean() - mean) < SIGMAS * terms.std() / COUNT**0.5


@pytest.mark.parametrize(("size", "width"), [(1, 1.0), (2, 1.0), (3, 1.0), (2, 1e-6), (3, 1e-5)])
def test_the_ratio_is_right_however_far_the_prior_draws_fall(size, width):
    proposal = fitted_proposal(size, width=width)
    vectors, ratios = propose_group(proposal, Stream((0,)), range(COUNT))
    rows = describe(proposal.space, vectors[:2000])
    odds = mixture_log_density(proposal.fitted, rows.vector) - rows.log_prior
    wanted = -np.logaddexp(np.log(0.2), np.log(0.8) + odds)
    assert ratios[:2000] == pytest.approx(wanted, rel=1e-4, abs=1e-3)


@pytest.mark.long
def test_trimming_keeps_the_density():
    proposal, vectors = (
        fitted_proposal(2),
        np.random.default_rng(0).normal(0, 3, (100, 2)).astype("f"),
    )
    short = loop.trimmed(proposal, 8)
    assert len(short.fitted.core.means) < len(proposal.fitted.core.means)
    found, wanted = (np.asarray(jax.vmap(own.log_prob)(vectors)) for own in (short, proposal))
    assert found == pytest.approx(wanted, abs=1e-5)
    assert loop.trimmed(proposal, 128) is proposal  # its one slot would not hold the components


@pytest.fixture(scope="module")
def long_run():
    groups = []

    def counted(*args):
        groups.append(args[-1])
        return propose_group(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "propose_group", counted)
        result = run(normal_model(), max_simulations=BUDGET)
    assert len(set(groups)) > 10
    return result


def test_a_long_run_is_exact_and_spends_its_budget(long_run):
    mean, variance = normal_posterior()
    assert_moments(long_run.samples["theta"], mean, variance**0.5)
    exact = np.log(0.5 * (2 * np.pi) ** 0.5) + stats.norm.logpdf(1, 0, 1.5)
    assert abs(long_run.log_evidence - exact) < SIGMAS * long_run.log_evidence_error
    assert 0.98 * BUDGET < long_run.num_simulations <= BUDGET


def test_neither_cuts_nor_threads_change_a_draw(long_run, monkeypatch):
    monkeypatch.setattr(runner, "WORTH_A_THREAD", np.inf)
    monkeypatch.setattr(sampling, "FASTEST_GROWTH", 23)
    monkeypatch.setattr("glabcjax.chains.chains.SIMULATIONS_A_SEGMENT", 50_000)
    other = run(normal_model(), max_simulations=BUDGET)
    assert np.array_equal(other.samples["theta"], long_run.samples["theta"])
    assert other.num_simulations == long_run.num_simulations
    np.testing.assert_equal(other.recycled.to_arrays(), long_run.recycled.to_arrays())


def test_a_run_stopped_inside_a_group_resumes_exactly(long_run, tmp_path, monkeypatch):
    options = {"max_simulations": BUDGET, "checkpoint": tmp_path, "checkpoint_interval": 0}
    take = sampling.Draws.add

    def stop_half_way(draws, segment):
        if draws.filled > len(draws.stats["moved"]) / 2:
            raise KeyboardInterrupt
        take(draws, segment)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sampling.Draws, "add", stop_half_way)
        run(normal_model(), **options)
    resumed = run(normal_model(), **options)
    assert np.array_equal(resumed.samples["theta"], long_run.samples["theta"])
    np.testing.assert_equal(resumed.recycled.to_arrays(), long_run.recycled.to_arrays())


@pytest.mark.long
def test_rough_early_fits_keep_a_small_mode():
    def folded(key, params):
        return abs(params["theta"]) + 0.05 * jax.random.normal(key)

    model = gl.Model({"theta": dist.Normal(1.5, 1)}, folded, 1.5, epsilon=0.05)
    negative = run(model, max_simulations=BUDGET).samples["theta"] < 0
    assert_mean(negative, 1 / (1 + np.exp(2 * 1.5 * 1.5 / (1 + 2 * 0.05**2))))
