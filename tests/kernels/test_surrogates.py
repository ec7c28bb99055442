"""Kernels that a `Likelihood` screens or guides."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import add_noise, assert_moments, mixed, normal_model, normal_posterior, run

PRIOR = {"theta": dist.Normal(0, 10)}


def test_a_host_simulator_is_called_only_for_what_passes():
    calls = []

    def simulator(rng, params):
        calls.append(0)
        return rng.normal(params["theta"])

    model = gl.Model({"theta": dist.Normal()}, gl.host_simulator(simulator), 1.0, epsilon=0.5)
    kernel = gl.early_rejection(
        gl.random_walk(model, 2.5), lambda p: -((p["theta"] - 1) ** 2) / 2, num_proposals=1
    )
    result = run(model, kernel=kernel, num_chains=64, num_draws=400, num_warmup=0)
    assert len(calls) == result.num_simulations
    assert result.stats["num_simulations"].mean() < 0.4
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.long
@pytest.mark.parametrize("by_trial", [False, True])
def test_a_likelihood_is_widened_to_the_epsilon_that_warm_up_chooses(by_trial, tmp_path):
    simulator, observed = (gl.per_trial(add_noise), [2.0]) if by_trial else (add_noise, 2.0)
    model = gl.Model(PRIOR, simulator, observed)
    gl.learn_likelihood(0, model, max_simulations=4000, progress=False).save(tmp_path)
    likelihood = gl.load(tmp_path)

    def surrogate(observed, epsilon):
        own = model.with_observed(observed).with_epsilon(epsilon)
        return gl.mala(own, 1.0, gradient=likelihood).surrogate

    def variance_of(observed, epsilon):
        """From the quartiles, since a learned tail need not be normal."""
        grid = np.linspace(-18, 22, 401, dtype=np.float32)
        weights = jax.nn.softmax(jax.vmap(surrogate(observed, epsilon).widened)(grid[:, None]))
        low, high = jax.numpy.interp(np.array([0.25, 0.75]), weights.cumsum(), grid)
        return ((high - low) / 1.349) ** 2

    # A log variance is off by about √(2 / the examples near the data), and by the grid's 0.09.
    epsilons = np.array([0.01, 1, 3])
    variances = jax.vmap(variance_of)(np.repeat(np.array([observed]), 3, axis=0), epsilons)
    assert np.log(variances) == pytest.approx(np.log(1 + epsilons**2), abs=0.09 + 4.5 * 0.06)

    screened = gl.early_rejection(gl.random_walk(model, 3.0), likelihood)
    kernel = gl.cycle(screened, gl.mala(model, 1.0, gradient=likelihood))
    result = run(model, kernel=kernel, max_simulations=20_000)
    variance = 1 / (1 / 100 + 1 / (1 + result.epsilon**2))
    assert_moments(result.samples["theta"], 2 * (1 - variance / 100), variance**0.5)
    refitted = result.kernel.kernels[1].surrogate.power
    assert refitted == pytest.approx(float(surrogate(observed, result.epsilon).power), rel=1e-3)

    other = gl.Model({"mu": dist.Normal()}, lambda key, p: p["mu"], 1.0, epsilon=1.0)
    with pytest.raises(ValueError, match="the kernel's model"):
        gl.early_rejection(gl.random_walk(other, 1.0), likelihood)


@pytest.mark.long
def test_warm_up_chooses_the_size_of_a_gradient_and_a_resumed_run_keeps_it(tmp_path):
    model = normal_model(epsilon=1.0)
    # Two differences of independent simulations, over so short a way, are all noise.
    kernel = gl.mala(model, 1.0, gradient="random", num_simulations="auto", delta=0.03)
    with pytest.raises(ValueError, match="result.kernel"):
        kernel.step(0, kernel.init({"theta": 0.0}, 0))
    options = {"kernel": kernel, "max_simulations": 300_000, "checkpoint": tmp_path}
    first = run(model, num_draws=10, **options)
    result = run(model, **options)
    assert first.kernel.cost == result.kernel.cost
    assert 10_000 < first.num_simulations - 510 * 8 * first.kernel.cost < 35_000
    assert result.num_simulations <= 300_000
    mean, variance = normal_posterior(epsilon=1.0)
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: gl.early_rejection(mixed(m), "wide"), "must be a Likelihood"),
        (lambda m: gl.early_rejection(mixed(m), lambda p: p), "one number"),
        (lambda m: gl.early_rejection(mixed(m), abs, num_proposals=0), "num_proposals"),
        (lambda m: gl.early_rejection(gl.mala(m, 1.0), lambda p: p["theta"]), "gradient=likel"),
        (lambda m: gl.mala(m, 1.0, num_simulations="best"), "num_simulations"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(normal_model())
