"""A `Likelihood`: its posteriors, its distribution, and its saved form."""

import os
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import special

import glabcjax as gl
from glabcjax.results.export import _build
from tests.helpers import listen
from tests.trials.models import (
    LEVELS,
    PRIOR,
    TRUTH,
    assert_close,
    assert_right,
    experiment,
    log_density,
    model_of,
)

pytestmark = pytest.mark.long
TABLE = experiment(60, seed=1)


def heard(method, *args, **options):
    return listen(lambda progress: method(0, *args, **options))


@pytest.fixture(scope="module")
def likelihood():
    model = model_of(experiment(50))
    learnt, messages = listen(gl.learn_likelihood, 0, model, max_simulations=1500)
    assert not messages and learnt.num_simulations == 1500
    return learnt


def test_other_trials_covariates_and_priors(likelihood):
    prior = PRIOR | {"bias": dist.Normal(-0.3, 0.2)}
    posterior, messages = heard(likelihood.infer, TABLE, covariates=TABLE, prior=prior)
    assert not messages and posterior.num_simulations == 0
    assert_right(posterior.samples, TABLE, prior)

    wider = PRIOR | {"delay": dist.Uniform(0, 3)}
    messages = heard(likelihood.infer, TABLE, covariates=TABLE, prior=wider)[1]
    assert any("outside what was learnt, which is delay" in text for text in messages)
    for data, options, message in [
        (TABLE[["time", "choice"]], {}, "Pass covariates="),
        (TABLE[["time"]], {"covariates": TABLE}, r"lacks \['choice'\]"),
        (TABLE, {"covariates": TABLE.assign(level="new")}, "holds 'new'"),
        (TABLE, {"covariates": TABLE, "prior": {"bias": PRIOR["bias"]}}, "must give"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood.infer(0, data, **options)


def test_many_data_sets_each_have_their_own_checks(likelihood):
    tables = [
        experiment(40 + 5 * n, n, {"bias": n / 2 - 1, "delay": 0.3 + n / 8}) for n in range(5)
    ]
    tables += [TABLE.assign(time=np.inf), TABLE.assign(time=TABLE.time + 5)]
    posteriors, (message,) = heard(likelihood.infer_many, tables)
    assert "2 of 7 data sets have warnings (5, 6)" in message
    for posterior, table in zip(posteriors[:5], tables):
        assert_right(posterior.samples, table)
    assert np.isnan(posteriors[5].samples["bias"]).all()
    assert posteriors[6].checks.verdict["the model can produce the data"] == "failed"


def test_the_distribution_draws_fits_under_svi_and_falls_outside(likelihood):
    def program(rows=None):
        params = {name: numpyro.sample(name, own) for name, own in PRIOR.items()}
        with numpyro.plate("trials", len(TABLE)):
            numpyro.sample("y", likelihood(params, TABLE), obs=rows)

    given = {name: np.full(200, value) for name, value in TRUTH.items()}
    time, choice = Predictive(program, given)(jax.random.key(0))["y"][:, ::2].reshape(-1, 2).T
    chance = special.expit(1.5)  # 0.02 of a spread allows for the learning
    assert abs(choice.mean() - chance) < (4 / 6000**0.5 + 0.02) * (chance * (1 - chance)) ** 0.5
    assert (
        abs(np.log(time[choice == 1] - 0.6 + 0j).real.mean() + 1.5) < (4 / 4900**0.5 + 0.02) * 0.6
    )

    rows = TABLE[["time", "choice"]].to_numpy(float)
    guide = AutoNormal(program)
    svi = SVI(program, guide, numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 50)), Trace_ELBO(8))
    fitted = svi.run(jax.random.key(0), 1500, rows, progress_bar=False).params
    assert_right(
        guide.sample_posterior(jax.random.key(1), fitted, rows, sample_shape=(4000,)), TABLE
    )

    trials = likelihood(TRUTH, TABLE)
    assert np.array_equal(trials.log_prob(TABLE[["choice", "time"]]), trials.log_prob(rows))

    def total(delay):
        return likelihood({"bias": 0.0, "delay": delay}, TABLE).log_prob(rows + [3, 0]).sum()

    assert np.all(np.diff(jax.jit(jax.vmap(total))(jnp.array([1.0, 1.2, 2.0, 3.6]))) < 0)


IN_A_NEW_PROCESS = """
import sys, jax, numpy as np, numpyro, numpyro.distributions as dist, pandas as pd, glabcjax as gl
from numpyro.infer import MCMC, NUTS, log_likelihood
likelihood, table = gl.load("likelihood"), pd.read_csv("table.csv")

def program():
    params = {
        "bias": numpyro.sample("bias", dist.Normal(0, 1)),
        "delay": numpyro.sample("delay", dist.Uniform(0.2, 1)),
    }
    with numpyro.plate("trials", len(table)):
        rows = table[["time", "choice"]].to_numpy(float)
        numpyro.sample("y", likelihood(params, table), obs=rows)

mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=2000, progress_bar=False)
mcmc.run(jax.random.key(0))
np.savez("found", **mcmc.get_samples(), **log_likelihood(program, mcmc.get_samples()))
"""


def test_a_saved_one_serves_nuts_and_loo_in_a_new_process(likelihood, tmp_path):
    likelihood.save(tmp_path / "likelihood")
    TABLE.to_csv(tmp_path / "table.csv")
    optimised = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    command = [sys.executable, "-c", IN_A_NEW_PROCESS]
    subprocess.run(command, cwd=tmp_path, env=optimised, check=True, timeout=300)
    found = np.load(tmp_path / "found.npz")
    assert_right(found, TABLE)

    groups = {"posterior": {"bias": found["bias"][None]}, "log_likelihood": {"y": found["y"][None]}}
    loo = az.loo(_build(groups, {}, None, {}, np.zeros(0)))
    mesh = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(0.4, 0.8, 400))
    logs = np.asarray(log_density(TABLE, dict(zip(PRIOR, mesh))), float).reshape(-1, len(TABLE))
    joint = logs.sum(axis=1) - mesh[0].ravel() ** 2 / 2
    exact = np.sum(special.logsumexp(joint) - special.logsumexp(joint[:, None] - logs, axis=0))
    # A density that is 0.005 nats off, as is usual, errs by √(2 × 0.005) on each trial.
    assert abs(getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(
        abs(exact), abs=3 * 0.1 * 60**0.5
    )


def test_one_of_whole_data_sets(tmp_path):
    design = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])

    def simulator(key, params):
        return design @ params["line"] + params["sd"] * jax.random.normal(key, (6,))

    prior = {"line": dist.Normal(0, 2).expand([2]), "sd": 0.5}
    model = gl.Model(prior, simulator, np.full(6, 1e3))  # which give only the shape
    likelihood, messages = listen(gl.learn_likelihood, 0, model, max_simulations=5000)
    assert not messages
    likelihood.save(tmp_path)
    loaded = gl.load(tmp_path)
    rng = np.random.default_rng(0)
    datasets = rng.normal(rng.normal(0, 2, (5, 2)) @ design.T, 0.5)
    posteriors, (message,) = heard(loaded.infer_many, [*datasets, [5, -5, 5, -5, 5, -5], [1, 2]])
    assert "2 of 7 data sets have warnings (5, 6)" in message
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.eye(2) / 4)
    for posterior, observed in zip(
        [*posteriors[:5], likelihood.infer(0, datasets[0])], [*datasets, datasets[0]]
    ):
        mean = covariance @ design.T @ observed / 0.25
        exact = mean + np.outer([-0.9945, 0, 0.9945], covariance.diagonal() ** 0.5)
        assert_close(np.quantile(posterior.samples["line"], LEVELS, axis=(0, 1)), exact)

    def log_prob(line):
        return loaded({"line": line}).log_prob(datasets[0])

    curvature = -jax.hessian(log_prob)(jnp.asarray(mean, float))
    np.testing.assert_allclose(curvature.diagonal(), (design**2).sum(axis=0) / 0.25, rtol=0.15)
    assert log_prob(np.zeros((3, 4, 2))).shape == (3, 4)
    with pytest.raises(ValueError, match="sd was fixed at 0.5"):
        loaded({"line": mean, "sd": 1.0})
    with pytest.raises(NotImplementedError, match="neither Predictive nor az.loo"):
        loaded({"line": mean}).sample(jax.random.key(0))
    with pytest.raises(ValueError, match="outside what was learnt, which is sd"):
        loaded.infer(0, datasets[0], prior=prior | {"sd": 1.0})
