"""`infer` by trial, against quadrature and closed forms."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, assert_learnt, infer, listen
from tests.trials.models import LEVELS, assert_close, assert_right, experiment, model_of

pytestmark = pytest.mark.long


@pytest.mark.longest
def test_choices_and_times_with_gaps_and_then_from_the_same_trials():
    table = experiment(80).astype({"choice": float})
    table.loc[::7, "time"] = table.loc[3::5, "choice"] = np.nan
    model = model_of(table, missing="ignore")
    posterior = infer(model, 500)
    assert_right(posterior.samples, table)
    assert posterior.abc is None and posterior.num_simulations == 500
    params, outputs = posterior.simulations
    assert set(params["level"]) == {"easy", "hard"} and outputs["time"].shape == (500 * 80,)
    assert len(np.unique(params["bias"])) > 0.99 * 500 * 80

    again = infer(model, 0, simulations=posterior.simulations)
    assert again.num_simulations == 0
    assert_right(again.samples, table)


def test_a_host_simulator_is_counted_loses_no_trial_and_has_no_origin(tmp_path):
    calls = []

    def simulator(rng, params, day):
        calls.append(0)
        if len(calls) == 3000:
            raise KeyboardInterrupt
        return 2.4e9 + rng.normal(params["theta"] * (day - 2.4e9))

    days = 2.4e9 + np.linspace(-1, 1, 20)
    offsets = days - 2.4e9
    observed = 2.4e9 + np.random.default_rng(0).normal(0.5 * offsets)
    model = gl.Model(NORMAL_PRIOR, gl.per_trial(gl.host_simulator(simulator), days), observed)
    with pytest.raises(KeyboardInterrupt):
        infer(model, 400, checkpoint=tmp_path)
    posterior = infer(model, 400, checkpoint=tmp_path)
    assert 0 < len(calls) - (400 * 20 + 1) <= 3 * 20  # three data sets' worth are repeated
    assert posterior.num_simulations == 400
    precision = 1 + offsets @ offsets
    mean = offsets @ (observed - 2.4e9) / precision
    assert_learnt(posterior.samples["theta"], mean, precision**-0.5, 400)
    assert np.array_equal(gl.load(tmp_path).samples["theta"], posterior.samples["theta"])
    assert np.array_equal(infer(model, 400).samples["theta"], posterior.samples["theta"])

    other = gl.Model(NORMAL_PRIOR, gl.per_trial(gl.host_simulator(simulator), days + 1), observed)
    with pytest.raises(ValueError, match="differs from this call in: covariates"):
        infer(other, 400, checkpoint=tmp_path)


def test_a_time_limit_stops_the_trials_and_the_same_call_goes_on(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("time.monotonic", lambda: len(calls) / 10)
    simulator = gl.host_simulator(lambda rng, p: calls.append(0) or rng.normal(p["theta"]))
    model = gl.Model(NORMAL_PRIOR, gl.per_trial(simulator), np.linspace(-1, 2, 10))
    options = {"max_simulations": 500, "max_seconds": 350, "checkpoint": tmp_path}
    messages = listen(gl.infer, 0, model, **options)[1]
    assert 2000 < len(calls) <= 3500 and any("max_seconds" in text for text in messages)
    posterior, messages = listen(gl.infer, 0, model, **options)
    assert len(calls) == 5000 + 3 and not messages  # a resume repeats three of a slow simulator's
    assert_learnt(posterior.samples["theta"], 5 / 11, 11**-0.5, 500)


def test_a_hierarchy_with_masked_trials_and_other_data():
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 13, 30)
    mask = np.arange(12) < counts[:, None]
    observed = np.where(mask, rng.normal(rng.normal(1, 1, (30, 1)), 2, (30, 12)), 99)

    def program():
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        numpyro.sample("survey", dist.Normal(mu, 0.2), obs=0.3)
        with numpyro.plate("subjects", 30, dim=-2):
            mean = numpyro.sample("mean", dist.Normal(mu, 1))
            trial = gl.Simulated(
                lambda key, m: m + 2 * jax.random.normal(key), mean, per_trial=True
            )
            with numpyro.plate("trials", 12, dim=-1), numpyro.handlers.mask(mask=mask):
                numpyro.sample("y", trial, obs=observed)

    posterior = infer(gl.from_numpyro(program), 200)
    precision = np.diag([1 / 9 + 25 + 30, *(1 + counts / 4)])
    precision[0, 1:] = precision[1:, 0] = -1
    covariance = np.linalg.inv(precision)
    means = covariance @ [25 * 0.3, *(observed * mask).sum(axis=1) / 4]
    draws = np.column_stack(
        [posterior.samples["mu"].ravel(), posterior.samples["mean"].reshape(-1, 30)]
    )
    exact = means + np.outer([-0.9945, 0, 0.9945], covariance.diagonal() ** 0.5)
    assert_close(np.quantile(draws, LEVELS, axis=0), exact)
    assert posterior.checks.verdict["the chains agree"] == "passed"
