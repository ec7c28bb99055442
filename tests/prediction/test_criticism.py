"""Gross errors, and the choice among models."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.learning.criticism.surprise import gross, overall, surprising
from glabcjax.results.prediction.axes import axes_of, entries
from tests.helpers import add_noise, assert_learnt, listen, normal_model, run
from tests.prediction import models
from tests.storage.stopping import CALLS_REPEATED


def test_false_discoveries_are_as_rare_as_stated_and_gaps_do_not_count():
    p_values = np.random.default_rng(0).random((4000, 30))
    p_values[:, :10] = np.nan
    assert np.mean([surprising(row, 0.05).any() for row in p_values]) < 0.05 + 4.5 * 0.0035
    assert all(surprising(row, 0.3).any() == (overall(row) <= 0.3) for row in p_values[:200])
    row = np.array([1e-9, 0.004, np.nan, *[0.5] * 18])
    assert (np.flatnonzero(surprising(row, 0.05)).tolist(), gross(row).sum()) == ([0, 1], 1)


def test_entries_keep_the_order_and_the_labels_of_a_table():
    table = pd.DataFrame(
        {"wet": [1.0, 2], "dry": [3.0, 4]}, pd.period_range("2024-01", periods=2, freq="M")
    )
    model = gl.Model(
        {"a": dist.Normal().expand([2])}, lambda k, p: dict.fromkeys(table, p["a"]), table
    )
    order, labels = entries(axes_of(model.names, model.observed), model.observed)
    assert order.tolist() == [2, 3, 0, 1]
    assert labels[1:3] == ["wet[2024-02-01]", "dry[2024-01-01]"]


@pytest.mark.long
def test_a_gross_error_is_warned_of_and_a_robust_fit_names_it_and_fits_the_rest(tmp_path):
    values = models.VALUES + 15 * (np.arange(27) == 4)
    plain, messages = listen(gl.infer, 0, models.model(values), max_simulations=1000)
    assert any("2024-03-05" in text and "robust=True" in text for text in messages)
    assert plain.surprise.p_value.idxmin() == models.DAYS[4]
    ringed = gl.plots.predictive(plain).axes[0].lines[-1].get_ydata()
    assert np.float32(values[4]) in ringed

    options = {"max_simulations": 2000, "robust": True, "checkpoint": tmp_path}
    robust, messages = listen(gl.infer, 0, models.model(values), **options)
    assert [text.partition(", which")[0] for text in messages] == [
        "robust=True left out 2024-03-05"
    ]
    mean, covariance = models.exact(seen=models.SEEN & (np.arange(27) != 4))
    for index in range(2):
        draws = robust.samples["beta"][..., index]
        assert_learnt(draws, mean[index], covariance[index, index] ** 0.5, 2000)
    again, _ = listen(gl.infer, 0, models.model(values), **options)
    assert np.array_equal(again.samples["beta"], robust.samples["beta"])
    with pytest.raises(ValueError, match="robust"):
        gl.infer(0, models.model(values), max_simulations=2000, checkpoint=tmp_path)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The draws come from a learned posterior")
@pytest.mark.longest
def test_by_trial_a_robust_fit_fills_gaps_and_has_a_density(tmp_path):
    def trial(key, params):
        first, second = jax.random.normal(key, (2,))
        return {"x": params["theta"] + first, "y": first + second}

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 30))
    table = pd.DataFrame({"x": 0.5 + noise[0], "y": noise.sum(axis=0)})
    table.loc[3, "x"] = 14
    table.loc[5, "y"] = np.nan
    model = gl.Model({"theta": dist.Normal()}, gl.per_trial(trial), table, missing="ignore")
    posterior, messages = listen(gl.infer, 0, model, max_simulations=1500, robust=True)
    assert len(messages) == 1 and "x[3]" in messages[0]
    posterior.save(tmp_path)
    posterior, _ = listen(lambda progress: gl.load(tmp_path))

    whole = table.drop([3, 5])
    precision = 1 + 2 * len(whole) + 1
    mean = (2 * (whole.x - whole.y / 2).sum() + table.x[5]) / precision
    assert_learnt(posterior.samples["theta"], mean, precision**-0.5, 1500)
    height = stats.norm.logpdf(0, 0, precision**-0.5)
    assert posterior.log_prob(posterior.mode) == pytest.approx(height, abs=4.5 * 2 / 1500**0.5)
    filled = posterior.impute(0, 600)["y"][:, 5]
    assert_learnt(filled, table.x[5] - mean, (1 + 1 / precision) ** 0.5, 1500)
    assert posterior.to_arviz(log_likelihood=True)["log_likelihood"]["y"].shape[2] == 29


@pytest.mark.long
def test_nested_models_on_the_host_get_their_exact_probabilities_and_resume(tmp_path):
    observed = np.array([0.9, 1.6, 0.4])
    calls = []

    def simulator(rng, params):
        calls.append(0)
        if len(calls) == 5000:
            raise OSError("The node went down.")
        return rng.normal(params["theta"], 1, 3)

    scales = {"narrow": 0.3, "vague": 10.0}
    candidates = {
        name: gl.Model({"theta": dist.Normal(0, scale)}, gl.host_simulator(simulator), observed)
        for name, scale in scales.items()
    }
    options = {"prior": {"narrow": 1, "vague": 3}, "max_simulations": 8000, "checkpoint": tmp_path}
    with pytest.raises(OSError, match="node"):
        listen(gl.choose_model, 0, candidates, **options)
    choice, messages = listen(gl.choose_model, 0, candidates, **options)
    assert messages == [] and choice.num_simulations == 8000
    assert 0 < len(calls) - 1 - 8000 <= 2 * CALLS_REPEATED
    logs = [
        stats.multivariate_normal.logpdf(observed, cov=np.eye(3) + s**2) for s in scales.values()
    ]
    # About a fifth of each model's 2,200 last simulations are like the data.
    error = 4.5 * 0.25 * (2 / 440) ** 0.5
    exact = special.softmax(logs + np.log([1, 3]))
    assert choice.probabilities.to_numpy() == pytest.approx(exact, abs=error)
    assert np.allclose(choice.confusion.sum(axis=1), 1) and np.diag(choice.confusion).min() > 0.7


@pytest.mark.long
def test_models_that_are_alike_and_both_wrong_are_warned_of():
    model = gl.Model(
        {"theta": dist.Normal()},
        lambda k, p: p["theta"] + jax.random.normal(k, (3,)),
        [-15.0, 0, 15],
    )
    _, messages = listen(gl.choose_model, 0, {"one": model, "other": model}, max_simulations=2000)
    assert any("No model can produce" in text for text in messages)
    assert any("cannot tell 'one' and 'other' apart" in text for text in messages)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        ({"one": normal_model()}, {}, "two or more"),
        ({"one": normal_model(), "other": normal_model(2.0)}, {}, "observed data"),
        (dict.fromkeys("ab", normal_model()), {"max_simulations": 1000}, "at least 2000"),
        (dict.fromkeys("ab", normal_model()), {"prior": [1, 0]}, "positive number"),
    ],
)
def test_bad_choices_are_refused(candidates, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gl.choose_model(0, candidates, **options)


def test_compare_models_warns_when_a_smaller_epsilon_would_change_its_answer():
    def result(scale, epsilon):
        model = gl.Model(
            {"theta": dist.Normal(0, scale)},
            lambda k, p: 0.2 * add_noise(k, p),
            0.0,
            epsilon=epsilon,
        )
        return run(model, kernel=gl.isir(model, batch_size=20), max_simulations=50_000)

    with pytest.warns(gl.SamplingWarning, match="depend on epsilon"):
        gl.compare_models([result(0.1, 1.0), result(5.0, 1.0)])
    assert (
        listen(lambda progress: gl.compare_models([result(0.1, 0.05), result(5.0, 0.05)]))[1] == []
    )
