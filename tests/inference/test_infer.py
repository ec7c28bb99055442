"""`infer` against closed forms and quadrature."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.learning.estimators import OutputDensity, SummaryDensity, mixture_estimator
from glabcjax.learning.rounds import fitter
from glabcjax.runtime.deadline import Terminated
from tests.helpers import (
    NORMAL_PRIOR,
    Compilations,
    Counted,
    add_noise,
    assert_learnt,
    assert_moments,
    infer,
    listen,
    normal_model,
    normal_posterior,
    run,
)
from tests.storage.stopping import CALLS_REPEATED

PLAIN = normal_model(epsilon=None)


@pytest.fixture(scope="module")
def plain():
    return infer(PLAIN)


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def test_the_posterior_and_what_comes_with_it(plain):
    theta = plain.samples["theta"]
    assert theta.ndim == 2 and theta.size >= 10_000 and len(np.unique(theta)) > 0.95 * theta.size
    assert_learnt(theta, 0.5, 0.5**0.5)
    assert list(plain.checks.verdict) == ["passed"] * 11 and plain.warnings == ()
    assert plain.summary().loc["theta", "mean"] == pytest.approx(theta.mean())
    exported = plain.to_arviz(posterior_predictive=3)
    assert np.array_equal(exported.posterior["theta"], theta) and "ESS" in exported.posterior.note
    params, outputs = plain.simulations
    assert len(outputs) == plain.num_simulations
    assert stats.kstest(outputs - params["theta"], "norm").pvalue > 1e-4


def abc_quadrature(abc):
    """Outputs of `PLAIN` 0.01 apart, and their weights. Given one, θ is N(output / 2, 1 / 2)."""
    grid = np.linspace(-6, 8, 1401, dtype=np.float32)
    distances = jax.vmap(abc.model.comparison.compare)(grid[:, None])[0]
    kernel = np.exp(abc.model.log_kernel(np.asarray(distances)))
    return grid, kernel * stats.norm.pdf(grid, 0, 2**0.5)


@pytest.mark.long
def test_the_abc_sample_is_exact_for_its_frozen_distance(plain):
    abc = plain.abc
    grid, weights = abc_quadrature(abc)
    table, mean = abc.recycled.summary().loc["theta"], np.average(grid / 2, weights=weights)
    assert abs(table["mean"] - mean) < 4.5 * table["mcse"]
    assert abs(abc.samples["theta"].mean() - mean) < 4.5 * 2 * table["mcse"]
    assert abs(abc.log_evidence - np.log(0.01 * weights.sum())) < 4.5 * abc.log_evidence_error


@pytest.mark.long
def test_the_abc_chain_has_the_right_spread():
    """Its proposal is centred on the posterior, so wrong weights hardly move its mean."""
    abc = infer(PLAIN, 100_000).abc
    grid, weights = abc_quadrature(abc)
    mean = np.average(grid / 2, weights=weights)
    variance = 0.5 + np.average((grid / 2 - mean) ** 2, weights=weights)
    assert_moments(abc.samples["theta"], mean, variance**0.5)


@pytest.mark.long
def test_the_same_key_gives_the_same_draws_and_new_data_compile_nothing(plain):
    with Compilations() as compilations:
        assert np.array_equal(infer(PLAIN).samples["theta"], plain.samples["theta"])
        assert_learnt(infer(normal_model(-2.0, None)).samples["theta"], -1, 0.5**0.5)
    assert compilations.count == 0


@pytest.mark.long
def test_the_budget_is_a_hard_cap_and_every_simulation_is_counted():
    simulator = Counted(add_noise)
    posterior = infer(gl.Model(NORMAL_PRIOR, simulator, 1.0), 1001)
    assert 980 < simulator.count == posterior.num_simulations <= 1001
    assert_learnt(posterior.samples["theta"], 0.5, 0.5**0.5, 1000)
    with pytest.raises(ValueError, match="at least 50"):
        infer(PLAIN, 49)


@pytest.mark.long
@pytest.mark.parametrize(("weighting", "distance"), [("gaussian", "euclidean"), ("uniform", "max")])
def test_a_stated_epsilon_is_measurement_error(weighting, distance):
    model, grid = (
        normal_model(epsilon=2.0, weighting=weighting, distance=distance),
        np.linspace(-6, 6, 1201),
    )
    likelihood = {
        "gaussian": stats.norm.pdf(1, grid, 5**0.5),
        "uniform": stats.norm.cdf(3 - grid) - stats.norm.cdf(-1 - grid),
    }[weighting]
    posterior = infer(model)
    assert posterior.abc.epsilon == 2
    assert_learnt(posterior.samples["theta"], *moments(grid, np.log(likelihood) - grid**2 / 2))


def test_a_stated_epsilon_under_your_own_distance():
    model = normal_model(distance=lambda x, y: abs(x - y) / 4)
    mean, variance = normal_posterior(epsilon=2.0)
    assert_learnt(infer(model, 20_000).samples["theta"], mean, variance**0.5)


@pytest.mark.long
@pytest.mark.longest
def test_hundreds_of_outputs_with_a_noise_parameter_from_a_host_simulator():
    observed = 1e6 * np.random.default_rng(0).normal(2, 0.5, 300)
    simulator = gl.host_simulator(lambda rng, p: 1e6 * rng.normal(p["mu"], p["sigma"], 300))
    prior = {"mu": dist.Uniform(-20, 20), "sigma": dist.LogUniform(0.01, 100)}
    samples, sd = (
        infer(gl.Model(prior, simulator, observed), 8000).samples,
        observed.std(ddof=1) / 1e6,
    )
    assert_learnt(samples["mu"], observed.mean() / 1e6, sd / 297**0.5)
    assert_learnt(samples["sigma"] ** -2.0, sd**-2, sd**-2 * (2 / 299) ** 0.5)


@pytest.mark.long
@pytest.mark.longest
def test_four_modes_among_irrelevant_heavy_tailed_outputs():
    def simulator(key, params):
        first, second = jax.random.split(key)
        signal = abs(params["theta"]) + 0.05**0.5 * jax.random.normal(first, (2,))
        return jnp.concatenate([signal, jax.random.cauchy(second, (40,))])

    observed = np.r_[1.5, 1.5, np.random.default_rng(0).standard_cauchy(40)]
    model = gl.Model({"theta": dist.Normal(0, 1).expand([2])}, simulator, observed)
    theta = infer(model, 10_000).samples["theta"].reshape(-1, 2)
    np.testing.assert_allclose(np.bincount((theta > 0) @ [1, 2]) / len(theta), 0.25, atol=0.06)
    assert_learnt(abs(theta), 1.5 / 1.05, (0.05 / 1.05) ** 0.5)


@pytest.mark.long
def test_integer_and_dependent_priors():
    def prior():
        numpyro.sample("k", dist.Poisson(numpyro.sample("rate", dist.Gamma(6, 1))))

    def thinned(key, params):
        return jnp.sum(jax.random.bernoulli(key, 0.5, (60,)) & (jnp.arange(60) < params["k"]))

    samples = infer(gl.Model(prior, thinned, 4), 5000).samples
    assert samples["k"].dtype.kind == "i"
    assert_learnt(samples["rate"], 10 / 1.5, 10**0.5 / 1.5)
    assert_learnt(samples["k"], 4 + 5 / 1.5, (5 / 1.5 + 2.5 / 1.5**2) ** 0.5)


@pytest.mark.long
def test_data_far_in_the_priors_tail():
    model = gl.Model(NORMAL_PRIOR, lambda key, p: p["theta"] + 0.1 * jax.random.normal(key), 8.0)
    posterior, (message,) = listen(gl.infer, 0, model, max_simulations=10_000)
    assert "prior and the data conflict" in message
    assert_learnt(posterior.samples["theta"], 800 / 101, 101**-0.5, 1000)


@pytest.mark.long
@pytest.mark.parametrize("key", range(2))
@pytest.mark.longest
def test_a_noise_level_far_in_its_priors_tail(key):
    def simulator(key, params):
        return params["mu"] + params["sigma"] * jax.random.normal(key, (20,))

    observed = np.random.default_rng(key).normal(-1, 0.1, 20)
    prior = {"mu": dist.Normal(0, 2), "sigma": dist.LogNormal(0, 0.7)}
    samples = infer(gl.Model(prior, simulator, observed), 20_000, key).samples
    mu, sigma = np.meshgrid(np.linspace(-1.3, -0.7, 300), np.linspace(0.03, 0.4, 300))
    logs = stats.norm.logpdf(observed[:, None, None], mu, sigma).sum(axis=0)
    logs += stats.norm.logpdf(mu, 0, 2) + stats.lognorm.logpdf(sigma, 0.7)
    for name, grid in (("mu", mu), ("sigma", sigma)):
        assert_learnt(samples[name], *moments(grid, logs))  # only rows of like noise count


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "answers"),
    [
        ("households", {"qc": (0.854, 0.015), "qh": (0.855, 0.030)}),
        (
            "lynx_hare",
            {"alpha": (0.548, 0.064), "lynx0": (5.95, 0.52), "sigma_hare": (0.248, 0.043)},
        ),
    ],
)
@pytest.mark.longest
def test_the_real_data_sets(name, answers):
    samples = infer(getattr(gl.problems, name)(), 20_000).samples
    for parameter, (mean, sd) in answers.items():
        assert_learnt(
            samples[parameter], mean, sd, 1200
        )  # a fit of up to 45 terms, to the last rounds


def test_an_interruption_ends_the_training_in_the_other_thread(monkeypatch):
    checks, started, main = [], threading.Event(), threading.current_thread()

    def fit(*arguments):
        if threading.current_thread() is main:
            assert started.wait(60) and checks[0]()
            raise KeyboardInterrupt
        checks.append(arguments[-1].keep_going)
        started.set()

    monkeypatch.setattr(fitter, "ESTIMATORS", [SummaryDensity, OutputDensity])
    monkeypatch.setattr(mixture_estimator, "fit_mixture_density", fit)
    model = gl.Model(NORMAL_PRIOR, lambda key, p: p["theta"] + jax.random.normal(key, 6), [1] * 6)
    with pytest.raises(KeyboardInterrupt):
        infer(model, 1000)
    with pytest.raises(Terminated):
        checks[0]()


@pytest.mark.long
def test_it_resumes_with_the_same_draws_and_extends(tmp_path):
    calls = []

    def fragile(rng, params):
        calls.append(0)
        if len(calls) == 900:
            raise KeyboardInterrupt
        return rng.normal(params["theta"])

    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(fragile), 1.0)
    with pytest.raises(KeyboardInterrupt):
        infer(model, 1500, checkpoint=tmp_path)
    resumed = infer(model, 1500, checkpoint=tmp_path)
    assert len(calls) < 1900 and resumed.num_simulations == 1500
    calls.append(0)
    count = len(calls)
    assert np.array_equal(
        infer(model, 1500, checkpoint=tmp_path).samples["theta"], resumed.samples["theta"]
    )
    assert count < len(calls) <= count + CALLS_REPEATED
    count = len(calls)
    assert np.array_equal(infer(model, 1500).samples["theta"], resumed.samples["theta"])
    longer = infer(model, 3000, checkpoint=tmp_path)
    assert 0 < len(calls) - (count + 1500 + 1500) <= CALLS_REPEATED
    assert longer.num_simulations == 3000
    assert_learnt(longer.samples["theta"], 0.5, 0.5**0.5)
    with pytest.raises(ValueError, match="not a run of sample"):
        run(model, checkpoint=tmp_path)


def repeats(rng, params):
    return rng.normal(params["theta"][:, None], 1e-3, (len(params["theta"]), 150)) * 1e3


@pytest.mark.long
@pytest.mark.parametrize("host", [False, True])
def test_a_learned_distance_is_frozen_sharp_and_resumable(host, tmp_path):
    simulator = gl.host_simulator(repeats, batched=True)
    if not host:
        simulator = lambda key, p: 1e3 * p["theta"] + jax.random.normal(key, (150,))  # noqa: E731
    observed = 300 + np.random.default_rng(0).normal(size=150)
    model = gl.Model(NORMAL_PRIOR, simulator, observed, distance="learned")
    result, messages = listen(gl.sample, 0, model, max_simulations=30_000, checkpoint=tmp_path)
    assert messages == [] and result.num_simulations <= 30_000
    # The summary's noise has unit variance, so epsilon widens the posterior by a known factor.
    sd = (1 + result.epsilon**2) ** 0.5 / 150**0.5
    assert_moments(1e3 * result.samples["theta"].astype(float), observed.mean(), sd, slack=0.1 * sd)
    again = run(model, max_simulations=30_000, checkpoint=tmp_path)
    assert np.array_equal(again.samples["theta"], result.samples["theta"])
    assert run(model, kernel=result.kernel, num_draws=10).epsilon == result.epsilon
    with pytest.raises(ValueError, match="warm-up to choose"):
        gl.random_walk(model.with_epsilon(1), 0.1).init({"theta": 0.0}, 0)
