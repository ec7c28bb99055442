"""Exact answers by chains: for many parameters, and where importance sampling stalls."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.exact import choice, hamiltonian, hierarchy
from glabcjax.exact.weigher import Stalled
from tests.exact import models
from tests.exact.models import assert_exact

AGREE = "the chains agree"
FOLLOWS_GRADIENTS = "few trajectories diverge"


def regression(size, spread=0.0, through=lambda values: values):
    """Under a vague prior, with columns that are alike but for their units. And its answer."""
    rng = np.random.default_rng(0)
    count = 3 * size
    design = rng.normal(size=(count, size)) + 2 * rng.normal(size=(count, 1)) + 3
    design *= np.geomspace(0.1, 10, size)
    values = design @ rng.normal(size=size) + rng.normal(size=count)

    def simulate(key, params):
        own = spread * jax.random.normal(key, (count,)) if spread else 0
        return design @ through(params["beta"]) + own

    prior = {"beta": dist.Normal(0, 100).expand([size])}
    model = gl.Model(prior, simulate, values, noise=lambda y, params: dist.Normal(y, 1))
    variance = 1 + spread**2
    covariance = np.linalg.inv(design.T @ design / variance + np.eye(size) / 100**2)
    root = np.linalg.cholesky(variance * np.eye(count) + 100**2 * design @ design.T)
    evidence = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root)).logpdf(values)
    return model, (covariance @ design.T @ values / variance, np.diag(covariance) ** 0.5, evidence)


def assert_moments(draws, mean, sd, kurtosis=3):
    """Within 4.5 Monte Carlo errors of 1,000 effective draws, since there are dozens of each."""
    assert (abs(draws.mean(axis=(0, 1)) - mean) < 4.5 * sd / 1000**0.5).all()
    assert (abs(draws.std(axis=(0, 1)) / sd - 1) < 4.5 * ((kurtosis - 1) / 4000) ** 0.5).all()


def assert_evidence(posterior, exact):
    assert posterior.method == "exact"
    assert posterior.log_evidence_error < 0.15
    assert abs(posterior.log_evidence - exact) < 4 * posterior.log_evidence_error + 0.005


def assert_regression(posterior, answer):
    assert_moments(posterior.samples["beta"], *answer[:2])
    assert_evidence(posterior, answer[2])
    assert AGREE in posterior.checks.index


@pytest.fixture(scope="module")
def forty():
    model, answer = regression(40)
    return model, answer, gl.infer(0, model, progress=False)


def test_forty_coefficients_get_the_conjugate_answer(forty):
    _, answer, posterior = forty
    assert_regression(posterior, answer)
    assert posterior.checks.verdict[FOLLOWS_GRADIENTS] == "passed"
    assert not posterior.warnings


def test_the_evidence_is_annealed_for_where_the_guide_is_poor(forty, monkeypatch):
    model, answer, _ = forty
    monkeypatch.setattr(
        hamiltonian.ChainRun, "evidence", lambda run: hamiltonian.Evidence(0.0, 9.0)
    )
    assert_evidence(gl.infer(1, model, progress=False), answer[2])


def test_gradients_are_counted_and_a_budget_cuts_the_run_short(forty):
    model, (mean, sd, _), _ = forty
    posterior = gl.infer(0, model, max_simulations=13_000, method="exact", progress=False)
    assert 12_900 < posterior.num_simulations <= 13_000
    assert 300 <= posterior.checks.figure["the effective draws are enough"] < 1000
    assert (abs(posterior.samples["beta"].mean(axis=(0, 1)) - mean) < 4.5 * sd / 300**0.5).all()


def test_a_while_loop_is_differentiated_forwards():
    def through(values):
        def halve(state):
            return state[0] + 1, state[1] / 2

        return jax.lax.while_loop(lambda state: state[0] < 2, halve, (0, 4 * values))[1]

    model, answer = regression(13, through=through)
    posterior = gl.infer(0, model, progress=False)
    assert_regression(posterior, answer)
    assert FOLLOWS_GRADIENTS in posterior.checks.index


def without_derivative(values):
    return jax.pure_callback(np.asarray, values, values, vmap_method="expand_dims")


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{"spread": 0.2}, {"through": without_derivative}], ids=["noisy", "no derivative"]
)
def test_a_population_serves_many_parameters_without_a_gradient(options):
    model, answer = regression(25, **options)
    posterior = gl.infer(0, model, progress=False)
    assert_regression(posterior, answer)
    assert FOLLOWS_GRADIENTS not in posterior.checks.index
    assert (posterior.num_particles > 1) == ("spread" in options)


@pytest.fixture
def stalling(monkeypatch):
    """Importance sampling that gives up after its second round."""

    def run(rounds):
        for _ in range(2):
            rounds.draw(rounds.proposal, rounds.size)
            rounds.power = min(rounds.next_power(), 0.3)
            rounds.refit()
        raise Stalled

    monkeypatch.setattr(choice.ImportanceRounds, "run", run)


@pytest.mark.long
def test_chains_go_on_from_a_stall_and_keep_a_filters_noisy_weights(stalling, monkeypatch):
    monkeypatch.setattr("glabcjax.exact.weigher.first_particles", lambda weight, limit: 8)
    posterior = gl.infer(0, models.drifting_model(), progress=False)
    assert_exact(posterior, "mean", *models.drifting_posterior())
    assert AGREE in posterior.checks.index
    assert posterior.num_particles < 64


@pytest.mark.long
def test_a_centred_hierarchy_is_right_in_the_neck_of_its_funnel():
    count = 120  # more than can be learnt
    rng = np.random.default_rng(0)
    errors = rng.uniform(4, 16, count)
    values = rng.normal(4, np.hypot(2, errors))

    def groups(values):
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        spread = numpyro.sample("spread", dist.HalfCauchy(5))
        with numpyro.plate("group", count):
            effect = numpyro.sample("effect", dist.Normal(mean, spread))
            numpyro.sample("value", dist.Normal(effect, errors), obs=values)

    posterior = gl.infer(0, gl.from_numpyro(groups, args=(values,)), progress=False)
    grid = np.linspace(-12, 4, 400)
    logs = [
        stats.multivariate_normal(cov=np.diag(errors**2 + np.exp(2 * at)) + 25).logpdf(values)
        for at in grid
    ]
    logs += stats.halfcauchy(0, 5).logpdf(np.exp(grid)) + grid
    assert_evidence(posterior, special.logsumexp(logs) + np.log(grid[1] - grid[0]))
    below = np.cumsum(special.softmax(logs))
    for level in 0.03, 0.5:
        edge = np.interp(level, below, grid + (grid[1] - grid[0]) / 2)
        share = (np.log(posterior.samples["spread"]) < edge).mean()
        assert abs(share - level) < 4 * (level * (1 - level) / 1000) ** 0.5
    assert np.interp(0.03, below, grid) < np.log(errors.min() / 10)  # there is a neck


def test_a_neck_that_floats_cannot_resolve_has_no_false_peak():
    def prior():
        numpyro.sample("effect", dist.Normal(4, numpyro.sample("spread", dist.LogNormal())))

    space = gl.Model(prior, lambda key, params: params["effect"], 0.0).space
    centring = hierarchy.Centring.none(space)._replace(is_child=np.array([False, True]))
    place = hierarchy.placing(space)
    placed = place(jnp.array([-2.0, 1.0]), centring)
    np.testing.assert_allclose(placed.vector, [-2, 4 + np.exp(-2)], rtol=1e-6)
    assert placed.log_jacobian == pytest.approx(-2)
    assert place(jnp.array([-40.0, 1.0]), centring).log_jacobian == -np.inf


def two_modes(size):
    """One is half as wide, and has a third of the mass. And the log evidence."""

    def simulate(key, params):
        first, others = params["x"][:1], params["x"][1:]
        return jnp.concatenate([jnp.where(first > 0, first, -2 * first), others - jnp.sign(first)])

    prior = {"x": dist.Normal(0, 10).expand([size])}
    values = np.r_[4.0, np.zeros(size - 1)]
    model = gl.Model(prior, simulate, values, noise=lambda y, params: dist.Normal(y, 0.3))
    masses = stats.norm(0, np.hypot([10, 20], 0.3)).pdf(4)
    others = (size - 1) * stats.norm(0, np.hypot(10, 0.3)).logpdf(1)
    return model, masses[0] / masses.sum(), np.log(masses.sum()) + others


def test_two_modes_have_their_weights():
    model, share, evidence = two_modes(30)
    posterior = gl.infer(0, model, progress=False)
    assert abs((posterior.samples["x"][..., 0] > 0).mean() - share) < 4 * 0.5 / 1000**0.5
    assert_evidence(posterior, evidence)


@pytest.mark.long
def test_modes_that_chains_cannot_weigh_are_not_called_exact(monkeypatch):
    monkeypatch.setattr(hamiltonian.GradientChains, "most_steps", 1000)
    with pytest.raises(ValueError, match=r"did not mix \(R-hat.*Nor can it be learnt"):
        gl.infer(0, two_modes(300)[0], progress=False)


@pytest.mark.parametrize(
    ("spread", "options", "reason"),
    [
        (0.0, {"max_simulations": 3000}, "max_simulations"),
        (0.0, {"max_seconds": 1e-6}, "max_seconds"),
        (0.1, {}, "no gradient"),
    ],
)
def test_what_can_be_neither_sampled_nor_learnt_is_an_error(spread, options, reason):
    with pytest.raises(ValueError, match=f"no exact answer.*{reason}.*101 parameters"):
        gl.infer(0, regression(101, spread)[0], progress=False, **options)
