"""What an exact posterior goes on to, against normal distributions that are conditioned by hand."""

import dataclasses
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import linalg, stats

import glabcjax as gl
from tests.exact import models
from tests.exact.models import LEVELS, NOISE, TIMES
from tests.exact.test_infer import X, Y, line, line_posterior

DRAWS = 1000
GAPPY = np.where(np.isin(np.arange(12), [4, 10, 11]), np.nan, LEVELS)


def conditioned(joint, seen, values):
    """The mean and the covariance of a centred normal vector, given `values` at `seen`."""
    slopes = np.linalg.solve(joint[seen][:, seen], joint[seen]).T
    return slopes @ values, joint - slopes @ joint[seen]


def smoothed(levels, times=TIMES):
    """Kalman's smoother, over the mean too: the levels at `times`, and then their readings."""
    hidden = models.covariance(times) + 4
    joint = np.block([[hidden, hidden], [hidden, hidden + NOISE**2 * np.eye(len(times))]])
    seen = np.flatnonzero(~np.isnan(levels))
    return conditioned(joint, len(times) + seen, levels[seen])


def assert_normal(draws, mean, covariance):
    """Of each entry, and of each step. The parameters and the paths each add an error."""
    steps = np.diff(np.eye(len(mean)), axis=0)
    for weights in np.vstack([np.eye(len(mean)), steps]):
        own = draws @ weights
        sd = (weights @ covariance @ weights) ** 0.5
        assert abs(own.mean() - weights @ mean) < 4 * sd * (2 / DRAWS) ** 0.5
        assert abs(own.std() / sd - 1) < 4 / DRAWS**0.5


@pytest.fixture(scope="module")
def drifting():
    return gl.infer(0, models.drifting_model(GAPPY), progress=False)


@pytest.fixture(scope="module")
def straight():
    return gl.infer(0, line(), progress=False)


@pytest.mark.long
def test_states_and_gaps_are_those_of_kalmans_smoother(drifting):
    states, filled = drifting.states(1, DRAWS), drifting.impute(1, DRAWS)
    is_gap = np.isnan(GAPPY)
    np.testing.assert_allclose(filled[0, ~is_gap], GAPPY[~is_gap], rtol=1e-6)
    mean, covariance = smoothed(GAPPY)
    at = np.r_[:12, 12 + np.flatnonzero(is_gap)]
    assert_normal(np.hstack([states, filled[:, is_gap]]), mean[at], covariance[at][:, at])
    assert abs((filled - states)[:, is_gap].std() / NOISE - 1) < 4 / (6 * DRAWS) ** 0.5


@pytest.mark.long
def test_predict_goes_on_from_the_last_state_under_any_step(drifting):
    later = [16.0, 16.25, 19.0]
    mean, covariance = smoothed(np.r_[GAPPY, [np.nan] * 3], np.r_[TIMES, later])
    assert_normal(drifting.predict(1, ahead=later), mean[-3:], covariance[-3:, -3:])

    own = models.drifting()
    pushed = gl.state_space(own.start, lambda key, x, _, row: x + row["push"], own.observe)
    plan = pandas.DataFrame({"push": [1.0, 2, -5]}, later)
    moves = drifting.states(1, simulator=pushed, ahead=plan) - drifting.states(1)[:, -1:]
    np.testing.assert_allclose(moves, np.tile([1, 3, -2], (DRAWS, 1)), atol=1e-5)


def test_what_a_step_in_numpy_raises_ahead_reaches_the_caller(drifting):
    def late(rng, levels, params, row):
        if np.max(row["t"]) > 16:
            raise ZeroDivisionError("too late")
        return levels

    own = models.drifting()
    other = gl.state_space(own.start, gl.host_simulator(late, batched=True), own.observe)
    with pytest.raises(ZeroDivisionError, match="too late"):
        drifting.predict(1, other, ahead=3)


def test_another_state_space_runs_at_the_datas_times(drifting):
    clock = gl.state_space(
        lambda key, params: 0.0,
        lambda key, total, params, row: total + row["dt"],
        lambda total, params, row: dist.Normal(total, 1e-6),
    )
    np.testing.assert_allclose(drifting.predict(1, clock, num_draws=2)[0], TIMES, atol=1e-4)
    onwards = drifting.predict(1, clock, ahead=2) - drifting.states(1)[:, -1:]
    np.testing.assert_allclose(onwards[0], [0.5, 1.0], atol=1e-4)


@pytest.mark.parametrize(
    ("ahead", "words"),
    [([15.0], "must rise"), (0, "whole number"), (["May"], "times like"), ([], "times like")],
)
def test_rows_ahead_must_follow_the_data(drifting, ahead, words):
    with pytest.raises(ValueError, match=words):
        drifting.predict(1, ahead=ahead)


def test_the_pointwise_log_likelihood_is_one_step_ahead(drifting):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The draws come from a learned")
        exported = drifting.to_arviz(log_likelihood=True)
    assert "learned" not in exported.posterior.attrs["note"] + drifting.summary().attrs["note"]
    found = exported.log_likelihood["y"].values[0, :500]
    seen = np.flatnonzero(~np.isnan(GAPPY))
    root = np.linalg.cholesky(models.covariance()[seen][:, seen] + NOISE**2 * np.eye(len(seen)))
    surprises = np.linalg.solve(root, (GAPPY[seen] - drifting.samples["mean"][0, :500, None]).T).T
    ratios = np.exp(found - (stats.norm.logpdf(surprises) - np.log(np.diag(root))))
    assert (abs(ratios.mean(axis=0) - 1) < 4 * ratios.std(axis=0) / 400**0.5 + 1 / 64).all()


def test_surprise_is_that_of_the_predictive_distribution(drifting):
    """Its error is that of 16 sets of parameters, and of pooling the replicates."""
    table = drifting.surprise
    assert list(table.index) == list(TIMES[~np.isnan(GAPPY)])
    assert not table.surprising.any() and not drifting.warnings
    mean, covariance = conditioned(
        models.covariance() + NOISE**2 * np.eye(12), np.arange(3), GAPPY[:3] - 1.1
    )
    exact = 2 * stats.norm.sf(abs(GAPPY[3] - 1.1 - mean[3]) / covariance[3, 3] ** 0.5)
    assert abs(table.p_value[4.0] - exact) < 0.15


def test_a_gross_error_in_noise_is_named():
    values = pandas.Series(Y + 2.5 * (np.arange(8) == 2), list("abcdefgh"))
    model = gl.Model(
        {"slope": dist.Normal(0, 10)},
        lambda key, params: params["slope"] * X,
        values,
        noise=lambda y, params: dist.Normal(y, 0.3),
    )
    with pytest.warns(gl.SamplingWarning, match="cannot explain c: "):
        posterior = gl.infer(0, model, progress=False)
    assert list(posterior.surprise.query("surprising").index) == ["c"]


@pytest.mark.long
def test_a_filter_that_collapses_names_its_rows():
    def observe(level, params, row):
        return dist.Uniform(level - 2, level + 2)

    own = models.drifting()
    days = pandas.date_range("2020-03-01", periods=12)
    values = pandas.Series(LEVELS + 40 * (np.arange(12) == 6), days)
    model = gl.Model(models.PRIOR, gl.state_space(own.start, own.step, observe), values)
    with pytest.raises(ValueError, match="collapses at 2020-03-07: "):
        gl.infer(0, model, method="exact", progress=False)


@pytest.mark.long
def test_a_gap_in_a_normal_vector_is_drawn_given_the_rest():
    """The simulator's own noise is weighed, and the measurement's is conditioned."""
    values = np.where(np.isin(np.arange(8), [3, 7]), np.nan, Y)
    shared = 0.1 * np.exp(-abs(X[:, None] - X))

    def simulate(key, params):
        return params["slope"] * X + 0.2 * jax.random.normal(key)

    model = gl.Model(
        {"slope": dist.Normal(0, 10)},
        simulate,
        values,
        noise=lambda y, params: dist.MultivariateNormal(y, shared),
        missing="ignore",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.SamplingWarning)
        filled = gl.infer(0, model, progress=False).impute(1, DRAWS)
    seen = np.flatnonzero(~np.isnan(values))
    mean, covariance = conditioned(100 * np.outer(X, X) + 0.04 + shared, seen, values[seen])
    assert_normal(filled[:, [3, 7]], mean[[3, 7]], covariance[[3, 7]][:, [3, 7]])


@pytest.mark.long
def test_a_gap_that_the_next_row_reads_is_drawn_given_that_row():
    def observe(state, params, row):
        return dist.Normal(params["mean"] + 0.8 * row["previous"], 1.0)

    values = np.array([0.5, np.nan, 4.0, 3.1, np.nan])
    steps = gl.state_space(lambda key, params: 0.0, lambda key, state, *_: state, observe)
    model = gl.Model(models.PRIOR, steps, values, missing="ignore")
    filled = gl.infer(0, model, progress=False).impute(1, DRAWS)
    spread = np.linalg.inv(np.eye(5) - 0.8 * np.eye(5, k=-1))
    mean, covariance = conditioned(
        spread @ (np.eye(5) + 4) @ spread.T, [0, 2, 3], values[[0, 2, 3]]
    )
    assert_normal(filled[:, [1, 4]], mean[[1, 4]], covariance[[1, 4]][:, [1, 4]])


def test_the_density_is_the_true_one_far_into_its_tails(straight):
    mean, sd, _ = line_posterior(0.3)
    grid = mean + sd * np.array([-12.0, 0, 1, 9])
    found = straight.log_prob({"slope": grid})
    np.testing.assert_allclose(found, stats.norm(mean, sd).logpdf(grid), atol=0.02)
    assert abs(straight.mode["slope"] - mean) < 0.01 * sd


def test_a_far_prior_is_exact_where_the_likelihood_is_at_hand(straight):
    with pytest.warns(gl.SamplingWarning, match="conflict"):
        moved = straight.with_prior(1, {"slope": dist.Normal(0, 0.1)})
    variance = 1 / (100 + X @ X / 0.09)
    evidence = stats.multivariate_normal(0 * Y, 0.09 * np.eye(8) + 0.01 * np.outer(X, X)).logpdf(Y)
    models.assert_exact(moved, "slope", variance * X @ Y / 0.09, variance**0.5, evidence)


@pytest.mark.long
def test_a_loaded_posterior_is_reweighed_and_needs_its_model_for_paths(drifting, tmp_path):
    drifting.save(tmp_path)
    loaded = gl.load(tmp_path)
    pandas.testing.assert_frame_equal(loaded.surprise, drifting.surprise)
    for call in (loaded.states, loaded.impute):
        with pytest.raises(ValueError, match="model=model"):
            call(1)
    again = gl.load(tmp_path, model=models.drifting_model(GAPPY))
    np.testing.assert_array_equal(again.states(1), drifting.states(1))

    moved = loaded.with_prior(1, {"mean": dist.Normal(0.5, 0.7)})
    seen = ~np.isnan(GAPPY)
    total = models.covariance()[seen][:, seen] + NOISE**2 * np.eye(seen.sum())
    weights = np.linalg.solve(total, np.ones(seen.sum()))
    variance = 1 / (1 / 0.49 + weights.sum())
    mean = variance * (0.5 / 0.49 + weights @ GAPPY[seen])
    evidence = stats.multivariate_normal(np.full(9, 0.5), total + 0.49).logpdf(GAPPY[seen])
    models.assert_exact(moved, "mean", mean, variance**0.5, evidence)
    rough = loaded.with_prior(1, {"mean": dist.Normal(1.0, 0.01)})
    assert (rough.method, rough.log_evidence) == ("learned", None)


def test_a_saved_posterior_refuses_a_model_with_another_likelihood(straight, tmp_path):
    straight.save(tmp_path)
    assert gl.load(tmp_path, model=line()).mode == straight.mode
    with pytest.raises(ValueError, match="log likelihood differs"):
        gl.load(tmp_path, model=line(noise=0.4))


def test_its_empty_simulations_can_be_passed_on(straight):
    again = gl.infer(0, line(), simulations=straight.simulations, progress=False)
    assert again.log_evidence == straight.log_evidence


@pytest.mark.long
@pytest.mark.longest
def test_a_learned_posterior_has_states_too_without_the_values_that_it_left_out():
    is_error = np.arange(12) == 2
    model = models.drifting_model(GAPPY + 30 * is_error)
    with pytest.warns(gl.SamplingWarning, match="left out 2.5"):
        posterior = gl.infer(0, model, robust=True, max_simulations=5000, progress=False)
    mean, covariance = smoothed(np.where(is_error, np.nan, GAPPY))
    assert_normal(posterior.states(1, DRAWS), mean[:12], covariance[:12, :12])


def masked_walk(values):
    slope = numpyro.sample("slope", dist.Normal())
    with handlers.mask(mask=np.array([True, False])):
        numpyro.sample("pair", dist.Normal(slope, 1.0), obs=np.array([0.3, 9.0]))
    hidden = numpyro.sample("hidden", dist.Normal(slope), obs=0.0, obs_mask=np.array(False))
    numpyro.sample("echo", dist.Normal(hidden), obs=3.0)
    scan(lambda last, y: (numpyro.sample("y", dist.Normal(last + slope), obs=y), None), 0.0, values)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Deterministic")
def test_a_numpyro_models_gaps_are_drawn_given_what_reads_them():
    model = gl.from_numpyro(
        masked_walk, args=(np.array([0.5, np.nan, 4.0, np.nan]),), missing="ignore"
    )
    posterior = gl.infer(0, model, progress=False)
    filled = posterior.impute(1, DRAWS)
    found = np.column_stack([filled["pair"][:, 1], filled["hidden"], filled["y"][:, [1, 3]]])
    spread = linalg.block_diag(np.eye(2), np.tri(2), np.tri(4))
    loadings = np.r_[np.ones(4), 1:5]
    joint = spread @ spread.T + np.outer(loadings, loadings)
    mean, covariance = conditioned(joint, [0, 3, 4, 6], np.array([0.3, 3.0, 0.5, 4.0]))
    at = [1, 2, 5, 7]
    assert_normal(found, mean[at], covariance[at][:, at])
    assert len(posterior.surprise) == 4
    assert posterior.to_arviz(log_likelihood=True).log_likelihood["y"].shape[2:] == (2,)


@pytest.mark.long
def test_each_member_of_a_plate_has_its_own_states():
    def towns(values):
        with numpyro.plate("town", 2):
            params = {"mean": numpyro.sample("mean", dist.Normal(0, 2))}
            numpyro.sample("y", gl.Simulated(models.drifting(), params), obs=values)

    values = np.stack([GAPPY, -LEVELS])
    posterior = gl.infer(
        0, gl.from_numpyro(towns, args=(values,), missing="ignore"), progress=False
    )
    states = posterior.states(1, DRAWS)
    for town, own in enumerate(values):
        mean, covariance = smoothed(own, np.arange(1.0, 13))
        assert_normal(states[:, town], mean[:12], covariance[:12, :12])
    assert len(posterior.surprise) == 21 and not posterior.warnings


@pytest.mark.long
def test_a_host_function_is_run_once_for_each_forecast():
    calls = []

    def simulate(rng, params):
        calls.append(params)
        return params["slope"] * X

    values = np.r_[Y[:6], np.nan, np.nan]
    model = gl.Model(
        {"slope": dist.Normal(0, 10)},
        gl.host_simulator(simulate),
        values,
        noise=lambda y, params: dist.Normal(y, 0.3),
        missing="ignore",
    )
    posterior = gl.infer(0, model, progress=False)
    assert posterior.num_simulations == len(calls) and len(posterior.surprise) == 6
    filled = posterior.impute(1, DRAWS)
    assert len(calls) - posterior.num_simulations < 1.05 * DRAWS
    mean, covariance = conditioned(100 * np.outer(X, X) + 0.09 * np.eye(8), np.arange(6), Y[:6])
    assert_normal(filled[:, 6:], mean[6:], covariance[6:, 6:])


def test_models_are_chosen_by_their_exact_evidence():
    choice = gl.choose_model(0, {"a": line(), "b": line(noise=0.5)}, prior=[1, 3], progress=False)
    logs = np.array([line_posterior(sd)[2] for sd in (0.3, 0.5)])
    assert choice.method == "exact" and not choice.warnings
    np.testing.assert_allclose(choice.log_evidence, logs, atol=4 / 1000**0.5)
    odds = np.log(choice.probabilities["a"] / choice.probabilities["b"])
    assert abs(odds - (logs[0] - logs[1] - np.log(3))) < 4 * (2 / 1000) ** 0.5


@pytest.mark.long
@pytest.mark.longest
def test_a_choice_that_cannot_be_exact_is_learnt_and_either_has_a_confusion_matrix():
    options = {"max_simulations": 12_000, "progress": False}
    exact = gl.choose_model(0, {"a": line(noise=0.2), "b": line(noise=2.0)}, **options)
    assert exact.method == "exact" and np.diag(exact.confusion).min() > 0.9
    learnt = gl.choose_model(0, {"a": line(0.3, 0.001), "b": line(noise=2.0)}, **options)
    assert learnt.method == "learned" and learnt.num_simulations <= 12_000
    assert learnt.probabilities["a"] > 0.9


def test_paths_are_right_where_one_of_the_runs_filters_would_be_biased(drifting):
    jumpy = np.where(np.arange(12) == 5, 3.5, 0.0)
    changes = {"model": models.drifting_model(jumpy), "samples": {"mean": np.zeros((1, 1))}}
    states = dataclasses.replace(drifting, num_particles=32, **changes).states(2, DRAWS)
    hidden = models.covariance()
    joint = np.block([[hidden, hidden], [hidden, hidden + NOISE**2 * np.eye(12)]])
    mean, covariance = conditioned(joint, 12 + np.arange(12), jumpy)
    assert_normal(states, mean[:12], covariance[:12, :12])


def test_dates_go_on_by_the_calendar_and_covariates_must_be_given():
    months = pandas.period_range("2021-11", periods=6, freq="M")
    rain = pandas.DataFrame({"rain": np.arange(6.0)}, months)

    def steps(covariates):
        return gl.state_space(
            lambda key, params: 0.0,
            lambda key, last, params, row: row["dt"] + 100 * row["rain"],
            lambda state, params, row: dist.Normal(state + params["mean"], 1.0),
            covariates,
        )

    values = pandas.Series([30.0, 130, 231], months[:3])
    posterior = gl.infer(0, gl.Model(models.PRIOR, steps(rain), values), progress=False)
    wanted = [331, 428, 531]
    np.testing.assert_allclose(posterior.states(1, 2, ahead=rain[3:])[0], wanted)
    np.testing.assert_allclose(posterior.states(1, 2, simulator=steps(rain), ahead=3)[0], wanted)
    with pytest.raises(ValueError, match=r"covariates \['rain'\]"):
        posterior.predict(1, ahead=3)
