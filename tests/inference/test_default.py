"""`sample` with nothing tuned by hand."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    SIGMAS,
    Compilations,
    Counted,
    add_noise,
    assert_mean,
    assert_moments,
    assert_reference,
    normal_model,
    normal_posterior,
    run,
)

EVIDENCE = {"mixture": (-6.794, 0.0005), "influenza": (-7.075, 0.004)}  # each with its own error


def least_ess(result):
    return min(float(values.min()) for values in arviz.ess(result.to_arviz()).values())


@pytest.mark.filterwarnings("error::glabcjax.SamplingWarning")
@pytest.mark.parametrize(
    ("name", "budget", "least"),
    [("mixture", 2e6, 7), ("moon", 1e5, 40), ("wave", 1e5, 40), ("influenza", 2e5, 20)],
)
@pytest.mark.long
def test_reference_answers_at_a_good_rate(name, budget, least):
    result = gl.sample(0, getattr(gl.problems, name)(), max_simulations=budget, progress=False)
    assert_reference(name, result.samples)
    assert 1000 * least_ess(result) / result.num_simulations > least
    assert 0.95 * budget < result.num_simulations <= budget
    if name in EVIDENCE:
        wanted, error = EVIDENCE[name]
        assert abs(result.log_evidence - wanted) < 3 * np.hypot(result.log_evidence_error, error)
        runs = [result, *(run(result.model, seed, max_simulations=budget) for seed in range(1, 5))]
        recycled = [own.recycled.ess for own in runs]
        assert min(recycled) > 0.015 * budget
        # Each ESS is an estimate, so one run's ratio has a Monte Carlo error of several percent.
        assert sum(recycled) > 1.5 * sum(map(least_ess, runs))
    assert result.stats["moved"].mean() > 0.4 / 3


def test_without_a_budget_about_one_draw_is_kept_for_each_move():
    result = run(gl.problems.moon(), num_draws=300)
    assert result.thin > 1 and result.stats["moved"].mean() > 0.4


def unequal_modes(key, params):
    theta = params["theta"]
    centred = jnp.where(theta[0] > 0, theta - 8, 19**0.5 * (theta + 8))  # areas as 19 to 1
    return centred + 0.05 * jax.random.normal(key, (2,))


@pytest.mark.long
def test_a_small_distant_mode_is_kept_at_every_seed_with_one_compilation():
    def small_share(seed):
        prior = {"theta": dist.Uniform(-10, 10).expand([2])}
        model = gl.Model(prior, unequal_modes, [seed / 100, 0], epsilon=0.05 + seed / 1000)
        return run(model, seed, max_simulations=60_000).samples["theta"][..., 0] < 0

    assert_mean(small_share(0), 0.05)
    with Compilations() as compilations:
        shares = [small_share(seed) for seed in range(1, 20)]
    assert compilations.count == 0
    for share in shares:
        assert_mean(share, 0.05)


@pytest.mark.long
def test_ten_correlated_parameters_from_identical_starts():
    design = np.eye(10) + 0.3 * np.random.default_rng(0).normal(size=(10, 10))
    observed = np.linspace(-1, 1, 10)

    def simulator(key, params):
        return design @ params["theta"] + 0.2 * jax.random.normal(key, (10,))

    model = gl.Model({"theta": dist.Normal(0, 1).expand([10])}, simulator, observed, epsilon=0.3)
    theta = run(model, init={"theta": np.zeros(10)}, max_simulations=600_000).samples["theta"]
    variance = 0.2**2 + 0.3**2
    covariance = np.linalg.inv(np.eye(10) + design.T @ design / variance)
    for index, mean in enumerate(covariance @ design.T @ observed / variance):
        assert_moments(theta[..., index], mean, covariance[index, index] ** 0.5)


@pytest.mark.long
def test_mixed_parameters_adapt_and_exact_matching_is_chosen():
    def thinned(key, params):
        return jnp.sum(jax.random.bernoulli(key, 0.5, (40,)) & (jnp.arange(40) < params["k"]))

    prior = {"k": dist.Poisson(6.0), "theta": dist.Exponential(2.0)}
    result = run(gl.Model(prior, thinned, 4, weighting="uniform"), max_simulations=100_000)
    assert result.epsilon == 0
    assert_moments(result.samples["k"], 7, 3**0.5)
    assert_mean(result.samples["theta"], 0.5)


def test_a_chosen_epsilon_falls_with_the_budget_and_the_kernel_can_be_reused():
    model = normal_model(epsilon=None)
    small, large = (run(model, max_simulations=budget) for budget in (30_000, 100_000))
    assert large.epsilon < 0.6 * small.epsilon and large.model.epsilon == large.epsilon
    again = run(model, 1, kernel=large.kernel, max_simulations=100_000)
    assert again.epsilon == large.epsilon and again.tuning is None
    for result in (small, large, again):
        mean, variance = normal_posterior(epsilon=result.epsilon)
        assert_moments(result.samples["theta"], mean, variance**0.5)


def test_a_given_kernel_gets_an_epsilon_and_is_otherwise_untouched():
    model = normal_model(epsilon=None)
    result = run(model, kernel=gl.isir(model, batch_size=7), max_simulations=100_000)
    assert (result.kernel.proposal, result.kernel.batch_size) == (None, 7)
    mean, variance = normal_posterior(epsilon=result.epsilon)
    assert result.epsilon < 0.2
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize("budget", [200, 1001, 20_000])
def test_the_budget_is_a_hard_cap_on_everything(budget):
    simulator = Counted(add_noise)
    result = run(gl.Model(NORMAL_PRIOR, simulator, 1.0, scale="auto"), max_simulations=budget)
    assert simulator.count == result.num_simulations <= budget


def stretched(factor):
    def simulator(key, params):
        x = params["theta"] + jax.random.normal(key, (10,))
        return jnp.array([x.mean(), factor * x.std(), 3.0])

    return gl.Model(NORMAL_PRIOR, simulator, [1, factor, 3], scale="auto", epsilon=0.3)


@pytest.mark.long
def test_automatic_scales_cancel_units_and_survive_a_constant():
    plain, huge = (run(stretched(factor), max_simulations=50_000) for factor in (1.0, 1e6))
    np.testing.assert_allclose(huge.model.scale, plain.model.scale * [1, 1e6, 1], rtol=1e-4)
    assert huge.kernel.model.scale[0] == huge.model.scale[0] == pytest.approx(1.1**0.5, rel=0.25)
    precision = 1 / (0.1 + (0.3 * huge.model.scale[0]) ** 2)
    assert_moments(huge.samples["theta"], precision / (1 + precision), (1 + precision) ** -0.5)


def test_nan_in_warm_up_leaves_the_tuning_finite():
    def simulator(key, params):
        return jnp.where(
            jax.random.bernoulli(key), jnp.nan, add_noise(jax.random.fold_in(key, 9), params)
        )

    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5)
    with pytest.warns(gl.SamplingWarning, match="failed"):
        result = gl.sample(0, model, max_simulations=50_000, progress=False)
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)


def test_an_unreachable_epsilon_is_an_error_that_suggests_another():
    with pytest.raises(ValueError, match="best distance .* Try epsilon="):
        run(normal_model(epsilon=1e-12), max_simulations=100_000)


@pytest.mark.long
def test_a_narrow_parameter_far_from_zero_does_not_stop_the_descent():
    model = gl.Model({"theta": dist.Normal(0, 30), "year": dist.Normal(2020, 0.5)}, add_noise, 1.0)
    assert run(model, max_simulations=50_000).epsilon < 0.3


def test_a_chosen_epsilon_that_says_nothing_is_reported():
    def simulator(rng, params):
        return np.where(rng.random(len(params["theta"])) < 0.97, np.nan, params["theta"])

    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(simulator, batched=True), 1.0)
    with pytest.warns(gl.SamplingWarning) as caught:
        gl.sample(0, model, max_simulations=5000, progress=False)
    assert "little more than the prior" in str(caught[0].message)


@pytest.mark.long
def test_the_simulator_meets_no_absurd_parameters():
    seen = []

    def simulator(rng, params):
        seen.append(np.log(params["rate"]))
        return rng.normal(size=len(seen[-1]))

    prior = {"rate": dist.LogNormal(0, 1)}
    model = gl.Model(prior, gl.host_simulator(simulator, batched=True), 0.0, epsilon=1.0)
    result = run(model, max_simulations=60_000)
    assert abs(np.concatenate(seen)).max() < 7
    assert_moments(np.log(result.samples["rate"]), 0, 1)
    assert abs(result.log_evidence - np.log(0.5) / 2) < SIGMAS * result.log_evidence_error


def test_data_far_in_the_priors_tail_are_reached():
    def precise(key, params):
        return params["theta"] + 0.1 * jax.random.normal(key)

    model = gl.Model(NORMAL_PRIOR, precise, 12.0, epsilon=0.1)
    precision = 1 / (0.1**2 + 0.1**2)
    theta = run(model, max_simulations=200_000).samples["theta"]
    assert_moments(theta, 12 * precision / (1 + precision), (1 + precision) ** -0.5)
