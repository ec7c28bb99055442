"""`per_trial` and `Simulated(per_trial=True)` as simulators, and what they refuse."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import glabcjax as gl
from glabcjax.model.trials.plates import regrouped
from tests.helpers import NORMAL_PRIOR, assert_posterior, listen
from tests.trials.models import PRIOR, experiment, model_of, trial

DOSES = {"dose": np.array([1.0, 2.0, 4.0]), "arm": ["placebo", "drug", "drug"]}
RESPONSES = [2.0, 14.0, 18.0]  # at theta = 2


def in_jax(key, params, row):
    return params["theta"] * row["dose"] + 10 * (row["arm"] == 0) + 1e-4 * jax.random.normal(key)


def in_numpy(rng, params, row):
    return params["theta"] * row["dose"] + 10 * (row["arm"] == "drug")


SCRIPT = "import sys; t, d, a = map(float, sys.argv[1:]); print(t * d + 10 * (a == 0))"
SIMULATORS = {
    "jax": lambda: in_jax,
    "host": lambda: gl.host_simulator(in_numpy),
    "workers": lambda: gl.host_simulator(
        lambda rng, p, row: p["theta"] * row["dose"] + 10 * (row["arm"] == "drug"), executor=2
    ),
    "batched": lambda: gl.host_simulator(in_numpy, batched=True),
    "timed": lambda: gl.host_simulator(
        lambda rng, p, row: p["theta"] * row["dose"] + 10 * (row["arm"] == "drug"), timeout=60
    ),
    "program": lambda: gl.program_simulator(
        [sys.executable, "-c", SCRIPT, "{theta}", "{dose}", "{arm}"]
    ),
}


@pytest.mark.parametrize("kind", SIMULATORS)
def test_each_trial_gets_its_own_covariates_alone_or_in_a_data_set(kind):
    simulator = gl.per_trial(SIMULATORS[kind](), DOSES)
    assert simulator.levels == {"arm": ["drug", "placebo"]}
    model = gl.Model(NORMAL_PRIOR, simulator, np.zeros(3))
    np.testing.assert_allclose(model.simulate(0, {"theta": 2.0}), RESPONSES, atol=1e-3)
    rows = np.zeros(3)
    inputs = np.column_stack([[2.0, 2.0, 3.0], model.trials.covariates])
    keys = np.arange(6, dtype=np.uint32).reshape(3, 2)
    model.trials.simulator(keys, inputs, lambda at, found: rows.__setitem__(at, found[:, 0]))
    np.testing.assert_allclose(rows, [2, 14, 22], atol=1e-3)


def test_under_sample_it_is_an_ordinary_simulator():
    simulator = gl.per_trial(lambda key, params: params["theta"] + jax.random.normal(key))
    model = gl.Model(NORMAL_PRIOR, simulator, [0.5, 1.5], epsilon=0.5)
    result = listen(gl.sample, 0, model, max_simulations=40_000)[0]
    precision = 1 + 2 / 1.25
    assert_posterior("sample", result.samples["theta"], 2 / 1.25 / precision, precision**-0.5)


def test_unread_columns_are_left_out_and_categories_keep_their_order():
    table = experiment(6).assign(note=list("abcdef"))
    table["level"] = pd.Categorical(table.level, ["hard", "easy"])
    model = gl.Model(PRIOR, gl.per_trial(trial, table), table[["time", "choice"]])
    assert model.trials.layout.covariates.names == ["level"]
    assert model.trials.covariates[:, 0].tolist() == [1, 0] * 3


def test_comparing_a_code_with_text_under_jax_is_refused():
    def simulator(key, params, row):
        return params["theta"] * row["dose"] + (row["arm"] == "drug") + jax.random.normal(key)

    with pytest.raises(ValueError, match="{'drug': 0, 'placebo': 1}"):
        gl.Model(NORMAL_PRIOR, gl.per_trial(simulator, DOSES), np.zeros(3))


def test_a_host_simulator_may_give_text():
    simulator = gl.host_simulator(lambda rng, p: ("left" if p["theta"] < 0 else "right", 1.5))
    table = pd.DataFrame({"side": ["right", "left"], "time": [1.0, 2.0]})
    model = gl.Model(NORMAL_PRIOR, gl.per_trial(simulator), table)
    assert model.observed["side"].tolist() == [1, 0]
    assert model.simulate(0, {"theta": 1.0})["side"].tolist() == [1, 1]


TABLE = experiment(6)
DATA = TABLE[["time", "choice"]]


@pytest.mark.parametrize(
    ("covariates", "observed", "message"),
    [
        (TABLE[["level"]][:5], DATA, "covariates has 5 rows and observed has 6"),
        ({"other": np.zeros(6)}, DATA, "asks for 'level'"),
        ({"level": np.zeros(6, int), "x": np.zeros(5)}, DATA, "differ in length"),
        ({"level": [0, 1, np.nan, 0, 1, 0]}, DATA, "level of trial 2 is nan"),
        (
            {"level": np.zeros(6, int), "bias": np.zeros(6)},
            DATA,
            "both a parameter and a covariate",
        ),
        (TABLE[["level"]], DATA.assign(score=1.0), r"lacks \['score'\]"),
        (TABLE[["level"]], {"time": np.zeros((6, 2)), "choice": np.zeros(6)}, "one row of it"),
        (TABLE[["level"]], DATA.assign(choice=list("ababab")), "pandas Categorical"),
        ({"level": pd.date_range("2020", periods=6)}, DATA, "dates"),
    ],
)
def test_bad_tables_are_refused(covariates, observed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gl.Model(PRIOR, gl.per_trial(trial, covariates), observed)


def test_a_simulator_of_whole_data_sets_and_a_hopeless_budget_are_refused():
    whole = gl.per_trial(lambda key, params: params["theta"] + jax.random.normal(key, (3,)))
    with pytest.raises(ValueError, match="makes one row"):
        gl.Model(NORMAL_PRIOR, whole, np.zeros(3))
    with pytest.raises(ValueError, match="at least 2,000 trials"):
        gl.infer(0, model_of(TABLE), max_simulations=100)


def noisy(key, params):
    return params["mean"] + params["sd"] * jax.random.normal(key)


def site(params, observed, simulator=noisy):
    return numpyro.sample("y", gl.Simulated(simulator, params, per_trial=True), obs=observed)


def test_parameters_broadcast_over_plates_and_equal_trials_share_a_group():
    def program():
        with numpyro.plate("subjects", 3, dim=-2):
            mean = numpyro.sample("mean", dist.Normal(0, 100))
            with numpyro.plate("trials", 400, dim=-1):
                site({"mean": mean, "sd": 1.0}, np.zeros((3, 400)))

    model = gl.from_numpyro(program)
    simulated = model.simulate(0, {"mean": np.array([[0.0], [10], [20]])})["y"]
    np.testing.assert_allclose(simulated.mean(axis=1), [0, 10, 20], atol=4 / 400**0.5)
    np.testing.assert_allclose(simulated.std(axis=1), 1, atol=4 / 800**0.5)
    groups = model.trials.groups.reshape(3, 400)
    assert np.all(groups == groups[:, :1]) and len(set(groups[:, 0])) == 3


def test_trials_beside_a_threshold_are_not_taken_for_equal():
    def program(width):
        day = numpyro.sample("day", dist.Normal(0, width))
        with numpyro.plate("trials", 50):
            site({"mean": 1.0 * (jnp.arange(50) < day), "sd": 1.0}, np.zeros(50))

    assert len(set(gl.from_numpyro(program, args=(30.0,)).trials.groups)) == 50
    trials = gl.from_numpyro(program, args=(1e-3,)).trials
    assert len(set(trials.groups)) == 2
    assert len(set(regrouped(trials, np.array([[20.5]], "f")).groups)) == 50


def test_masked_trials_are_not_simulated_and_a_transformed_site_is_learnt_whole():
    def masked(pad):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("trials", 3), numpyro.handlers.mask(mask=np.array([True, False, True])):
            site({"mean": mean, "sd": jnp.array([1, pad, 2])}, np.zeros(3))

    def shifted():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("trials", 3):
            base = gl.Simulated(noisy, {"mean": mean, "sd": 1.0}, per_trial=True)
            shift = dist.transforms.AffineTransform(mean, 1)
            numpyro.sample("y", dist.TransformedDistribution(base, shift), obs=np.zeros(3))

    feed = gl.from_numpyro(masked, args=(999.0,)).trials.feed
    assert sorted(feed(jnp.zeros(1))[0][:, 1]) == [1, 2]
    with pytest.raises(ValueError, match="sd is NaN for trial 1"):
        gl.from_numpyro(masked, args=(np.nan,))
    assert gl.from_numpyro(shifted).trials is None


def test_named_tuples_are_read_by_name():
    row = collections.namedtuple("row", ["choice", "time"])
    simulator = gl.per_trial(lambda key, p: row(p["theta"] > 0, 2 * p["theta"]))
    assert gl.Model(NORMAL_PRIOR, simulator, DATA).simulate(0, {"theta": 3.0})["time"][0] == 6


def outside_a_plate():
    site({"mean": numpyro.sample("mean", dist.Normal()), "sd": jnp.ones(4)}, np.zeros(4))


def of_another_shape():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("trials", 4):
        site({"mean": mean, "sd": 1.0}, np.zeros((4, 2)))


def not_indexed():
    mean = numpyro.sample("mean", dist.Normal().expand([3]))
    with numpyro.plate("trials", 4):
        site({"mean": mean, "sd": jnp.ones(4)}, np.zeros(4))


def closing_over_a_parameter():
    mean = numpyro.sample("mean", dist.Normal())
    sd = numpyro.sample("sd", dist.HalfNormal())
    with numpyro.plate("trials", 4):
        site(mean, np.zeros(4), lambda key, mean: mean + sd * jax.random.normal(key))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (outside_a_plate, "lies in no plate"),
        (of_another_shape, r"data of shape \(4, 2\)"),
        (not_indexed, "do not broadcast"),
        (closing_over_a_parameter, "reads a parameter from outside"),
    ],
)
def test_bad_sites_are_refused(program, message):
    with pytest.raises(ValueError, match=message):
        gl.from_numpyro(program)
