"""`infer` is exact where the model allows, and says so only then."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from tests.exact import models
from tests.exact.models import assert_exact, assert_unbiased

X = np.linspace(0.5, 2, 8)
Y = np.array([1.2, 1.1, 2.2, 2.1, 2.5, 3.4, 3.3, 4.3])
PRIOR = {"slope": dist.Normal(0, 10)}


def line(spread=0.0, noise=0.3, **options):
    def simulate(key, params):
        return params["slope"] * X + (spread * jax.random.normal(key, (8,)) if spread else 0)

    return gl.Model(PRIOR, simulate, Y, noise=lambda y, params: dist.Normal(y, noise), **options)


def line_posterior(sd):
    variance = 1 / (1 / 100 + X @ X / sd**2)
    evidence = stats.multivariate_normal(0 * Y, sd**2 * np.eye(8) + 100 * np.outer(X, X)).logpdf(Y)
    return variance * X @ Y / sd**2, variance**0.5, evidence


def test_a_state_space_gets_kalmans_answer_and_counts_each_particle(tmp_path):
    posterior = gl.infer(0, models.drifting_model(), progress=False)
    assert_exact(posterior, "mean", *models.drifting_posterior())
    assert posterior.num_simulations >= 1000 * posterior.num_particles > 1000
    assert not posterior.warnings
    posterior.save(tmp_path)
    assert_exact(gl.load(tmp_path), "mean", *models.drifting_posterior())


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_noise_gives_the_conjugate_answer(spread):
    posterior = gl.infer(0, line(spread), progress=False)
    assert_exact(posterior, "slope", *line_posterior(np.hypot(spread, 0.3)))
    assert spread or posterior.num_particles == 1


def test_noise_is_added_to_simulations_and_its_weight_is_unbiased():
    model = line(0.2)
    exact = stats.norm(2 * X, np.hypot(0.2, 0.3)).logpdf(Y).sum()
    assert_unbiased(model, {"slope": 2.0}, exact, 1)
    keys = jax.random.split(jax.random.key(0), 2000)
    residuals = jax.vmap(model.simulate, (0, None))(keys, {"slope": 2.0}) - 2 * X
    assert abs(residuals.std() / np.hypot(0.2, 0.3) - 1) < 4 / (2 * residuals.size) ** 0.5


@pytest.mark.long
def test_narrow_modes_are_found_and_have_their_weights():
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(300, 25, replace=False)) + 0.004 * rng.normal(size=25)
    values = np.sin(2 * np.pi * 0.31 * times) + 0.4 * rng.normal(size=25)

    def wave(key, params):
        return jnp.sin(2 * np.pi * params["frequency"] * times)

    prior = {"frequency": dist.Uniform(0, 3)}
    model = gl.Model(prior, wave, values, noise=lambda y, params: dist.Normal(y, 0.4))
    posterior = gl.infer(0, model, progress=False)
    grid = np.linspace(0, 3, 300_001)
    logs = stats.norm(np.sin(2 * np.pi * grid[:, None] * times), 0.4).logpdf(values).sum(axis=1)
    shares = np.bincount(np.minimum(grid, 2.9).astype(int), special.softmax(logs))
    assert shares.min() > 0.05  # a frequency and its aliases, each a thousandth of the prior
    found = np.bincount(posterior.samples["frequency"].astype(int).ravel()) / 10_240
    assert abs(found - shares).max() < 4 * 0.5 / 1000**0.5
    exact = special.logsumexp(logs) - np.log(len(grid))
    assert abs(posterior.log_evidence - exact) < 4 * posterior.log_evidence_error + 0.005


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (lambda: line(0.3, 0.001), {}, "too noisy"),
        (models.drifting_model, {"max_simulations": 2000}, "max_simulations"),
    ],
    ids=["noisy weights", "small budget"],
)
def test_an_answer_that_cannot_be_exact_is_not_called_so(model, options, reason):
    with pytest.raises(ValueError, match=f"no exact answer.*{reason}"):
        gl.infer(0, model(), method="exact", progress=False, **options)


@pytest.mark.long
def test_it_learns_instead_within_the_budget():
    posterior = gl.infer(0, line(0.3, 0.001), max_simulations=6000, progress=False)
    assert (posterior.method, posterior.log_evidence) == ("learned", None)
    assert posterior.num_simulations <= 6000
    mean, sd, _ = line_posterior(0.3)
    assert abs(posterior.samples["slope"].mean() - mean) < 0.25 * sd


@pytest.mark.parametrize("stated", [{"epsilon": 0.5}, {"summary": jnp.mean}, {"distance": "rms"}])
def test_a_stated_comparison_keeps_its_method(stated):
    with pytest.raises(ValueError, match="method='exact' needs"):
        gl.infer(0, line(**stated), method="exact")


def test_a_posterior_that_floats_cannot_resolve_is_an_error():
    model = gl.Model(
        {"level": dist.Normal(1e4, 1)},
        lambda key, params: params["level"],
        np.full(400, 1e4),
        noise=lambda output, params: dist.Normal(output, 0.002),
    )
    with pytest.raises(ValueError, match="level is near 10000, and narrower than"):
        gl.infer(0, model, progress=False)


def test_a_gap_that_the_output_may_have_too_is_an_error():
    def detected(key, params):
        amounts = params["level"] + jnp.array([2.0, 0.0])
        return jnp.where(amounts > 0, amounts, jnp.nan)

    model = gl.Model(
        {"level": dist.Normal()},
        detected,
        [2.0, np.nan],
        noise=lambda output, params: dist.Normal(output, 0.5),
        missing="ignore",
    )
    with pytest.raises(ValueError, match="a gap says something"):
        gl.infer(0, model, progress=False)
