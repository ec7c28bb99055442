"""The paper's adaptive schemes, through the public interface."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import (
    Compilations,
    assert_moments,
    assert_reference,
    mixed,
    normal_model,
    normal_posterior,
    run,
)

MOON = gl.problems.moon()
NORMAL = normal_model(3.0)


@dataclasses.dataclass
class Box:
    low: np.ndarray
    high: np.ndarray

    def sample(self, key):
        return jax.random.uniform(key, self.low.shape, minval=self.low, maxval=self.high)

    def log_prob(self, vector):
        inside = jnp.all((self.low <= vector) & (vector <= self.high))
        return jnp.where(inside, -jnp.log(self.high - self.low).sum(), -jnp.inf)


def fit_box(key, points, weights):
    heavy = points[weights > 0.01 * weights.max()]
    return Box(heavy.min(axis=0), heavy.max(axis=0))


@pytest.mark.parametrize(
    "adaptation",
    [
        gl.Adaptation("kde", alpha=0.6, interval=50, final_tolerance=0.1),
        gl.Adaptation("gaussian"),
        gl.Adaptation("flow", alpha=0),
        gl.Adaptation(fit_box, max_refits=2),
    ],
    ids=["kde", "gaussian", "flow straight at the target", "a user's family"],
)
@pytest.mark.long
def test_every_family_gives_the_reference_answer(adaptation):
    kernel = gl.isir(MOON, batch_size=5)
    # A fit straight at the target leaves the tails to the prior's share. The ESS gives a true
    # error only once that share has visited them dozens of times.
    budget = 2_000_000 if adaptation.alpha == 0 else 200_000
    result = run(MOON, kernel=kernel, adaptation=adaptation, max_simulations=budget)
    assert_reference("moon", result.samples)
    path = result.tuning.tolerances
    assert path == sorted(path, reverse=True) and result.kernel.proposal is not None
    if adaptation.interval:
        assert set(np.diff(result.tuning.simulations)) == {50 * 5 * 8} and path[-1] == 0.1
    if adaptation.alpha == 0:
        assert set(path) == {0.05}


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "mixture"])
def test_continual_refitting_pools_the_chains(family):
    adaptation = gl.Adaptation(family, interval=40, continual=True)
    result = run(NORMAL, kernel=mixed(NORMAL), adaptation=adaptation, num_draws=4000)
    assert len(result.tuning.tolerances) == pytest.approx(4500 / 2 / 40, abs=4)
    assert result.tuning.tolerances[-1] == 0.5
    mean, variance = normal_posterior(3.0)
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.long
def test_the_pure_kernel_learns_under_scan_and_in_sample():
    kernel = gl.adaptive_isir(NORMAL, batch_size=10, interval=30)
    keys = jax.random.split(jax.random.key(0), 3000)
    state, info = jax.lax.scan(lambda s, k: kernel.step(k, s), kernel.init({"theta": 0.0}, 0), keys)
    assert state.memory.tolerance == 0.5
    plain = run(NORMAL, kernel=gl.isir(NORMAL, batch_size=10)).stats["moved"].mean()
    assert info.moved[1000:].mean() > 1.5 * plain
    both = gl.global_local(kernel, gl.random_walk(NORMAL, 0.8), 0.7)
    mean, variance = normal_posterior(3.0)
    assert_moments(run(NORMAL, kernel=both).samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize("family", ["gaussian", "mixture"])
def test_a_pilot_proposal_is_centred_on_the_best_draws(family):
    proposal = gl.pilot_proposal(0, NORMAL, family=family, num_simulations=20_000, num_best=500)
    result = run(NORMAL, kernel=gl.independent(NORMAL, proposal), num_draws=4000)
    prior = run(NORMAL, kernel=gl.independent(NORMAL), num_draws=4000)
    assert result.stats["moved"].mean() > 2 * prior.stats["moved"].mean()
    mean, variance = normal_posterior(3.0)
    assert_moments(result.samples["theta"], mean, variance**0.5)


def test_tune_finds_a_good_step_and_compiles_no_trial():
    options = {"gamma": 0, "batch_size": 1, "step_size": (0.01, 30), "num_steps": 200}
    first = gl.tune(0, NORMAL, num_rounds=1, num_trials=1, **options)
    with Compilations() as compilations:
        search = gl.tune(0, NORMAL, **options)
    assert compilations.count == 0 and len(search.trials) == 24
    assert search.trials[0] == first.trials[0]
    assert 0.8 < search.best.step_size < 4  # a few posterior standard deviations
    assert search.kernel.local_kernel.scale == pytest.approx(search.best.step_size)


def test_tune_under_a_constraint_and_by_the_clock():
    options = {"num_steps": 50, "num_rounds": 1, "num_trials": 3, "cost": "seconds"}
    for trial in gl.tune(0, NORMAL, mean_simulations=5, **options).trials:
        assert trial.gamma * trial.batch_size + 1 - trial.gamma == pytest.approx(5)
        assert trial.cesjd == trial.esjd / trial.cost


@pytest.mark.long
def test_plots():
    for model in (MOON, NORMAL):
        result = run(model, max_simulations=100_000)
        line = gl.plots.tolerances(result).axes[0].lines[0]
        assert list(line.get_ydata()) == result.tuning.tolerances
        assert len(gl.plots.proposals(result, refits=[0, 1]).axes) == 2
        dots = gl.plots.search(result).axes[0].collections[0]
        assert len(dots.get_offsets()) == len(result.tuning.trials)
    with pytest.raises(ValueError, match="adapted nothing"):
        gl.plots.tolerances(run(NORMAL, kernel=mixed(NORMAL)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gl.Adaptation("kdee"), "Did you mean 'kde'"),
        (lambda: gl.Adaptation(alpha=1), "alpha"),
        (lambda: run(NORMAL, adaptation="kde"), "must be a glabcjax.Adaptation"),
        (lambda: run(NORMAL, adaptation=gl.Adaptation(continual=True)), "kernel= has 0"),
        (lambda: gl.tune(0, NORMAL, gamma=(0.8, 0.2)), "gamma must be one number or a range"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
