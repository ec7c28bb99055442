"""Answers that need a warning, and each check failing when it should."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial

import glabcjax as gl
from glabcjax.learning.estimators import NormalValues, SummaryDensity
from glabcjax.learning.fit import Fit
from glabcjax.learning.rounds import fitter
from glabcjax.learning.scoring.contrastive import ContrastiveScore
from glabcjax.learning.scoring.stacking import Stacking
from glabcjax.results.diagnostics import checks
from tests.helpers import NORMAL_PRIOR, add_noise, assert_learnt, listen, normal_model, run

RNG = np.random.default_rng


@pytest.mark.long
def test_a_chosen_epsilon_that_blurs_is_reported_by_parameter():
    def simulator(key, params):
        return (params["theta"] + 0.1 * jax.random.normal(key, (2,))) * jnp.array([1, 1000])

    prior = {"theta": dist.Normal(0, 1).expand([2])}
    model = gl.Model(prior, simulator, [0.5, 500], distance="euclidean")
    result, (message,) = listen(gl.sample, 0, model, max_simulations=50_000)
    assert "for theta[0]" in message and "theta[1]" not in message and "infer" in message
    stated, true = (
        float(message.split("about ")[1].split()[0]),
        result.samples["theta"][..., 0].std() / 0.0995,
    )
    assert stated == pytest.approx(true, rel=0.2) and result.warnings == (message,)
    assert listen(gl.sample, 0, normal_model(epsilon=None), max_simulations=50_000)[1] == []


@pytest.mark.long
def test_ten_means_are_blurred_by_sample_and_not_by_infer():
    prior, observed = {"theta": dist.Normal(0, 1).expand([10])}, np.linspace(-1, 1, 10)
    model = gl.Model(prior, lambda k, p: p["theta"] + 0.1 * jax.random.normal(k, (10,)), observed)
    assert any("blurs" in text for text in listen(gl.sample, 0, model)[1])
    posterior, messages = listen(gl.infer, 0, model, max_simulations=5000)
    assert messages == []
    assert_learnt(posterior.samples["theta"] - observed / 1.01, 0, 101**-0.5)


def three(key, params):
    return params["theta"] + 0.1 * jax.random.normal(key, (3,))


@pytest.mark.long
@pytest.mark.parametrize("epsilon", [None, 0.1])
@pytest.mark.parametrize("fn", [gl.sample, gl.smc, gl.infer])
def test_data_that_the_model_cannot_make_are_named(fn, epsilon):
    model = gl.Model(NORMAL_PRIOR, three, [-1, 0, 1], epsilon=epsilon)
    result, messages = listen(fn, 0, model, max_simulations=3000 if fn is gl.infer else 50_000)
    assert any("does not reproduce" in text and "in y[0], y[2]." in text for text in messages)
    assert fn is not gl.infer or result.checks.verdict.iloc[0] == "failed"


@pytest.mark.long
@pytest.mark.longest
def test_a_misfit_alone_leaves_the_answer_that_the_likelihood_gives():
    """One reading in sixty is eight standard deviations out."""
    observed = np.r_[RNG(0).normal(size=59), 8.0]
    model = gl.Model(NORMAL_PRIOR, lambda k, p: p["theta"] + jax.random.normal(k, (60,)), observed)
    posterior, (message,) = listen(gl.infer, 0, model, max_simulations=3000)
    assert "does not reproduce" in message and "y[59]" in message
    assert_learnt(posterior.samples["theta"], observed.sum() / 61, 61**-0.5, 1000)


@pytest.mark.long
def test_information_that_the_winning_estimator_lost_shows(monkeypatch):
    """The winner is made to be blind to the dependence, through which alone one parameter acts."""

    def simulator(key, params):
        shocks = jax.random.normal(key, (101,))
        mixed = shocks[1:] + params["carry"] * shocks[:-1]
        return params["theta"] + mixed / jnp.hypot(1, params["carry"])

    def blind(self, rows):
        weights = np.array([own.name == "normal" for own in self.estimators], float)
        return weights, np.zeros(len(weights))

    monkeypatch.setattr(Stacking, "choose", blind)
    monkeypatch.setattr(fitter, "ESTIMATORS", [NormalValues, SummaryDensity])
    prior = NORMAL_PRIOR | {"carry": dist.Uniform(-0.8, 0.8)}
    model = gl.Model(prior, simulator, RNG(0).normal(size=100))
    posterior, messages = listen(gl.infer, 0, model, max_simulations=3000)
    assert posterior.checks.verdict["another view finds nothing more"] == "failed" and messages


def half(key, params):
    return jnp.where(params["theta"] < 0, jnp.nan, add_noise(key, params))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
def test_no_draw_lies_where_the_simulator_fails():
    model, sd = gl.Model(NORMAL_PRIOR, half, 0.0), 0.5**0.5
    posterior, (message,) = listen(gl.infer, 0, model, max_simulations=3000)
    assert "failed" in message
    result = run(model, max_simulations=20_000)
    refined = [gl.refine(0, result, 5000, method=method) for method in ("auto", "linear", "none")]
    for theta in (draws["theta"] for draws in (posterior.samples, *refined)):
        assert theta.min() >= 0
        assert_learnt(theta, sd * (2 / np.pi) ** 0.5, sd * (1 - 2 / np.pi) ** 0.5)


@pytest.mark.long
def test_a_simulator_without_noise_gives_its_surface():
    prior = {"theta": dist.Normal(0, 1).expand([2])}
    posterior, (message,) = listen(
        gl.infer, 0, gl.Model(prior, lambda _, p: p["theta"].sum(), 1.0), max_simulations=3000
    )
    theta = posterior.samples["theta"]
    assert "no noise" in message and "measurement error" in message
    assert abs(theta.sum(axis=-1) - 1).max() < 0.02
    assert_learnt(theta[..., 0], 0.5, 0.5**0.5)


def two_moons(key, params):
    (first, second), keys = params["theta"], jax.random.split(key)
    angle = jax.random.uniform(keys[0], minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(keys[1])
    shift = jnp.array([0.25 * 2**0.5 - abs(first + second), second - first]) / 2**0.5
    return radius * jnp.array([jnp.cos(angle), jnp.sin(angle)]) + shift


@pytest.mark.long
def test_refine_invents_no_mass_on_two_moons():
    model = gl.Model({"theta": dist.Uniform(-1, 1).expand([2])}, two_moons, [0.28, 0.1])
    first, second = gl.refine(1, run(model, 1, max_simulations=100_000), 10_000)["theta"].T
    across, up = 0.03 + abs(first + second) / 2**0.5, 0.1 - (second - first) / 2**0.5
    assert np.mean(abs(np.hypot(across, up) - 0.1) > 0.045) < 0.001  # 4.5 times the radius's noise


def plant_a_shift(likelihood, parameters):
    return (
        likelihood(parameters) + (likelihood.power == 1) * -50 * (parameters.vector[:, 0] + 3) ** 2
    )


@pytest.mark.long
def test_a_planted_shift_is_caught_and_the_abc_answer_returned(monkeypatch):
    honest = Fit.given

    def shifted(self, outputs, power=1.0):
        return Partial(plant_a_shift, honest(self, outputs, power))

    monkeypatch.setattr(Fit, "given", shifted)
    posterior, messages = listen(gl.infer, 0, normal_model(epsilon=None), max_simulations=3000)
    assert any("ABC sample has no mass" in text for text in messages) and posterior.weights == {}
    assert_learnt(posterior.samples["theta"], 0.5, 0.5**0.5, 400)  # an ABC sample worth 100 draws


@pytest.mark.parametrize(
    ("sd", "exponent", "covers"), [(1, 1, True), (0.5, 0.25, False), (3, 1, False)]
)
def test_held_out_simulations_find_a_likelihood_of_the_wrong_width(sd, exponent, covers):
    own, bank = 6 * RNG(0).normal(size=(2, 1000))
    x = own + RNG(1).normal(size=1000)
    table = -0.5 * (np.column_stack([x - own, x[:, None] - bank]) / sd) ** 2
    contrastive = ContrastiveScore((table - table[:, :1])[None].astype(np.float32))
    assert contrastive.best_weights()[0] == pytest.approx(exponent, rel=4.5 * (2 / 1000) ** 0.5)
    ranks = contrastive.ranks(RNG(2), np.ones(1), own[:, None], bank[:, None])
    assert checks.covers("", ranks, ["theta"]).passed == covers


@pytest.mark.parametrize(
    ("shift", "sd", "settled"), [(0.3, 1.2, True), (2, 1, False), (0, 2.5, False)]
)
def test_a_posterior_that_still_moves_or_narrows_is_caught(shift, sd, settled):
    now, before = RNG(0).normal(size=(2, 1000, 1))
    assert checks.has_settled(now, shift + sd * before, ["theta"]).passed == settled


@pytest.mark.parametrize("count", [32, 1000])
def test_data_from_the_model_are_seldom_doubted(count):
    rng, doubted = RNG(0), 0
    for draw in (
        rng.normal,
        rng.exponential,
        rng.standard_cauchy,
        lambda size: rng.poisson(0.1, size),
    ):
        for _ in range(50):
            values = draw(size=(count + 1, 20)).astype(float)
            doubted += not checks.reproduces_data(values[1:] - values[0], ["y"] * 20).passed
    assert doubted <= 10


@pytest.mark.long
def test_a_likelihood_too_hard_for_its_budget_is_reported():
    """Five parameters, four modes and only the noise to go by: 1,000 runs leave it open."""

    def cloud(key, params):
        theta, normal = params["theta"], jax.random.normal(key, (2, 4))
        slope = jnp.tanh(theta[4])
        second = slope * normal[0] + (1 - slope**2) ** 0.5 * normal[1]
        return theta[:2] + theta[2:4] ** 2 * jnp.column_stack([normal[0], second])

    observed = cloud(jax.random.key(0), {"theta": jnp.array([0.7, -2.0, -1.0, -0.9, 0.6])})
    model = gl.Model({"theta": dist.Uniform(-3, 3).expand([5])}, cloud, observed)
    posterior, messages = listen(gl.infer, 0, model, max_simulations=1000)
    assert posterior.checks.verdict["the networks agree"] == "failed" and messages
