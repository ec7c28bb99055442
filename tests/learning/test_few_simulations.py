"""Under 400 simulations, `infer` learns with Gaussian processes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.learning.gaussian_process.process import GaussianProcess, fit_kernels
from glabcjax.learning.gaussian_process.residuals import fit_residuals
from tests.helpers import NORMAL_PRIOR, SIGMAS, add_noise, assert_learnt, listen

PLAIN = gl.Model(NORMAL_PRIOR, add_noise, 1.0)


def few(model, budget=100, key=0, **options):
    posterior, messages = listen(gl.infer, key, model, max_simulations=budget, **options)
    assert any(text.startswith("With only") for text in messages)
    return posterior


def curve(rng, count):
    inputs = rng.normal(size=(count, 2))
    means = np.column_stack([np.sin(2 * inputs[:, 0]), inputs[:, 1]])
    return inputs, means + 0.2 * rng.normal(size=(count, 2))


def test_leaving_a_row_out_is_the_same_as_fitting_without_it():
    rng = np.random.default_rng(0)
    inputs, outputs = curve(rng, 30)
    kernels = fit_kernels(inputs, outputs)
    negatives = rng.normal(size=(20, 3, 2))
    found = GaussianProcess.of(kernels, inputs, outputs, np.ones(30)).without_own(negatives)
    for row in (0, 17):
        others = (np.delete(table, 10 + row, axis=0) for table in (inputs, outputs))
        expected = GaussianProcess.of(kernels, *others, np.ones(29))(negatives[row])
        np.testing.assert_allclose([part[row] for part in found], expected, rtol=1e-6)


def test_a_simulations_worth_is_the_share_of_the_variance_that_it_removes():
    rng = np.random.default_rng(0)
    inputs, outputs = curve(rng, 30)
    kernels = fit_kernels(inputs, outputs)
    before = GaussianProcess.of(kernels, inputs, outputs, np.ones(30))
    candidates, targets = rng.normal(size=(2, 3, 2))
    for candidate, worth in zip(candidates, before.worth(candidates, targets)):
        more = np.vstack([inputs, candidate]), np.vstack([outputs, [0, 0]])
        after = GaussianProcess.of(kernels, *more, np.ones(31))
        assert worth == pytest.approx(np.mean(1 - after(targets)[1] / before(targets)[1]), 1e-4)


def test_a_process_is_as_unsure_as_it_should_be():
    rng = np.random.default_rng(0)
    inputs, outputs = curve(rng, 100)
    process = GaussianProcess.of(fit_kernels(inputs, outputs), inputs, outputs, np.ones(100))
    new_inputs, new_outputs = curve(rng, 2000)
    means, variances = process(new_inputs)
    spreads = ((new_outputs - means) / variances**0.5).std(axis=0)
    assert abs(np.log(spreads)).max() < SIGMAS / (2 * 100) ** 0.5
    assert process(np.array([[8.0, 0.0]]))[1][0, 0] > 4 * np.median(variances[:, 0])


def test_residuals_take_the_shape_of_their_noise():
    rng = np.random.default_rng(0)
    misses = rng.choice([-1, 1], (200, 1)) + 0.1 * rng.normal(size=(200, 1))
    logs = fit_residuals(misses)[0].log_density(np.array([[-1.0], [0.0], [1.0]]))
    assert min(logs[0], logs[2]) > logs[1] + 2


@pytest.mark.long
def test_a_hundred_simulations_give_a_posterior_that_can_be_used_and_kept(tmp_path):
    posterior = few(PLAIN)
    assert 90 < posterior.num_simulations <= 100
    assert_learnt(posterior.samples["theta"], 0.5, 0.5**0.5, 100)
    posterior.save(tmp_path / "saved")
    at = {"theta": np.array([0.0, 0.5, 1.0])}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), rtol=1e-4
    )


@pytest.mark.long
@pytest.mark.longest
def test_intervals_from_fifty_simulations_are_not_overconfident():
    count = 60
    model = gl.Model({"theta": dist.Normal(0, 3).expand([2])}, add_noise, np.zeros(2))
    rng = np.random.default_rng(0)
    covered = []
    for key, truth in enumerate(3 * rng.normal(size=(count, 2))):
        draws = few(model.with_observed(rng.normal(truth)), 50, key).samples["theta"]
        covered.append(abs((draws < truth).mean(axis=(0, 1)) - 0.5) < 0.45)
    assert np.mean(covered) > 0.9 - SIGMAS * (0.09 / (2 * count)) ** 0.5


@pytest.mark.long
def test_failures_are_learnt_too():
    def fragile(rng, params):
        return None if params["theta"] < 0 else rng.normal(params["theta"])

    posterior = few(gl.Model(NORMAL_PRIOR, gl.host_simulator(fragile), 1.0), 250)
    exact = stats.truncnorm(-(0.5**0.5), np.inf, 0.5, 0.5**0.5)
    assert_learnt(posterior.samples["theta"], exact.mean(), exact.std(), 250)


@pytest.mark.long
@pytest.mark.longest
def test_gross_errors_and_gaps_are_not_hidden_by_the_priors_simulations():
    def simulator(key, params):
        return params["mu"] + jax.random.normal(key, (20,))

    observed = np.random.default_rng(0).normal(3, 1, 20)
    observed[[4, 9]] = 15, np.nan
    model = gl.Model({"mu": dist.Normal(0, 10)}, simulator, observed, missing="ignore")
    posterior = few(model, 200, robust=True)
    assert any("y[4]" in text for text in posterior.warnings)
    clean = np.delete(observed, [4, 9])
    assert_learnt(posterior.samples["mu"], clean.mean(), 18**-0.5, 200)
    assert np.isfinite(few(model, 60).impute(0)).all()


@pytest.mark.long
@pytest.mark.longest
def test_parameters_of_other_kinds_and_long_data():
    def simulator(key, params):
        wave = jnp.cos(jnp.linspace(0, 6, 1000) - params["phase"])
        return wave + params["level"] + 3 * jax.random.normal(key, (1000,))

    prior = {"phase": dist.VonMises(0, 0.1), "level": dist.Categorical(np.ones(3) / 3)}
    observed = simulator(jax.random.key(1), {"phase": 3.0, "level": 1})
    draws = few(gl.Model(prior, simulator, observed), 200).samples
    assert np.mean(draws["level"] == 1) > 0.9
    errors = np.angle(np.exp(1j * (draws["phase"] - 3)))
    assert abs(errors.mean()) < SIGMAS * errors.std()  # it may be wide, but not overconfident
    assert errors.std() < np.pi / 3**0.5 / 2  # half the prior's


@pytest.mark.long
def test_a_finished_run_is_extended_in_further_rounds(tmp_path):
    def simulator(key, params):
        return params["theta"] ** 3 + 0.1 * jax.random.normal(key)

    model = gl.Model(NORMAL_PRIOR, simulator, 1.0)
    first = few(model, 60, checkpoint=tmp_path)
    again = few(model, 60, checkpoint=tmp_path)
    assert np.array_equal(again.samples["theta"], first.samples["theta"])
    posterior, messages = listen(gl.infer, 0, model, max_simulations=3000, checkpoint=tmp_path)
    grid = np.linspace(0.5, 1.5, 2001)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(1, grid**3, 0.1)
    spread = np.cov(grid, aweights=weights) ** 0.5
    assert not messages
    assert_learnt(posterior.samples["theta"], np.average(grid, weights=weights), spread)


@pytest.mark.long
def test_a_small_extension_keeps_within_its_cap(tmp_path):
    few(PLAIN, 390, checkpoint=tmp_path)
    extended, _ = listen(gl.infer, 0, PLAIN, max_simulations=400, checkpoint=tmp_path)
    assert extended.num_simulations <= 400
