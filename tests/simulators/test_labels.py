"""Data that carry names are matched by them, and gaps are left out of every comparison."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import glabcjax as gl
from glabcjax.chains.stored import read_simulations
from tests.helpers import ENTRY_POINTS, NORMAL_PRIOR, assert_posterior, draws_by, normal_posterior

SERIES = pd.Series({"b": 1.0, "a": 20.0, "c": 300.0})
DATED = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=3), "n": [1.0, 20, 300]})
GROUPED = pd.DataFrame({"site": list("xyxy"), "n": [1.0, 2, 3, 6]})
GRID = xarray.DataArray([[1.0, 2], [30, 40]], {"row": ["p", "q"], "column": [7, 8]})


def distance(simulated, observed, **options):
    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(lambda rng, p: simulated), observed, **options)
    return float(model.engine.call(model.evaluate, jax.random.key(0), jnp.zeros(1)).point.distance)


@pytest.mark.parametrize(
    ("simulated", "observed"),
    [
        (SERIES[::-1], SERIES),
        (dict(SERIES[::-1]), SERIES),
        (SERIES[::-1], dict(SERIES)),
        (SERIES.to_numpy(), SERIES),
        (DATED[::-1], DATED),
        ({"n": DATED.n.to_numpy()}, DATED),
        (DATED.set_index("day")[::-1], DATED.set_index("day")),
        (GRID.T[::-1], GRID),
        (GRID.T.to_dataset(name="v"), GRID.to_dataset(name="v")),
        ((np.ones(2), np.ones(3)), (np.ones(2), np.ones(3))),
    ],
)
def test_the_same_data_in_another_order_are_no_distance_away(simulated, observed):
    assert distance(simulated, observed) == 0


@pytest.mark.parametrize("simulated", [SERIES.rename({"a": "z"}), {"a": 1.0, "b": 1.0, "z": 1.0}])
def test_other_labels_are_an_error(simulated):
    with pytest.raises(ValueError, match="has the labels .*'z'"):
        distance(simulated, SERIES)


def test_a_batch_of_labelled_data_sets_goes_by_label():
    simulator = gl.host_simulator(lambda rng, p: [SERIES[::-1]] * len(p["theta"]), batched=True)
    model = gl.Model(NORMAL_PRIOR, simulator, SERIES)
    assert model.simulate(0, {"theta": 0.0}).tolist() == SERIES.tolist()


THETA = pd.Series([0.0, 1, 2])


@pytest.mark.parametrize(
    ("observed", "outputs"),
    [
        (SERIES, pd.DataFrame([SERIES * theta for theta in THETA]).iloc[::-1, ::-1]),
        (SERIES, [SERIES[::-1] * theta for theta in THETA]),
        (GRID, xarray.concat([GRID.T[::-1] * theta for theta in THETA], "run")),
        (pd.Series([5.0]), (5 * THETA).to_frame()[::-1]),
    ],
)
def test_stored_simulations_go_by_label(observed, outputs):
    model = gl.Model(NORMAL_PRIOR, lambda key, p: p["theta"] * observed.to_numpy(), observed)
    stored = read_simulations(np.random.default_rng(0), model, ({"theta": THETA}, outputs))
    np.testing.assert_allclose(stored.raw, stored.rows.vector * observed.to_numpy().ravel())


def test_summaries_in_pandas():
    def means(frame):
        return frame.groupby("site", sort=False).n.mean()

    assert distance(GROUPED[::-1].reset_index(drop=True), GROUPED, summary=means) == 0
    assert distance(GROUPED[:2], GROUPED, summary=means) == pytest.approx(5**0.5)
    assert distance({"n": GROUPED.n.to_numpy() + 1}, GROUPED, summary=means) == pytest.approx(
        2**0.5
    )


def test_output_of_changing_length_shows_the_fix():
    with pytest.raises(ValueError, match="summary="):
        distance(np.ones(4), np.ones(3))


def test_scales_go_by_label_or_are_refused():
    simulated, observed = {"b": 3.0, "a": 400.0}, {"b": 0.0, "a": 0.0}
    assert distance(simulated, observed, scale=pd.Series({"b": 1.0, "a": 100.0})) == 5
    assert distance(pd.Series(simulated), pd.Series(observed), scale={"a": 100.0, "b": 1.0}) == 5
    with pytest.raises(ValueError, match="by name"):
        distance(simulated, observed, scale=[1.0, 100.0])


def test_new_data_and_starts_go_by_label():
    prior = {"z": dist.Normal(), "a": dist.Normal()}
    model = gl.Model(
        prior, lambda _, p: {"b": p["z"], "a": p["a"], "c": p["a"]}, SERIES, epsilon=1.0
    )
    assert model.with_observed(SERIES[::-1]).observed == model.observed == dict(SERIES)
    state = gl.random_walk(model, pd.Series({"a": 1.0, "z": 2.0})).init(
        pd.Series({"a": 1.0, "z": 2.0}), 0
    )
    assert state.unconstrained.tolist() == [2, 1]


@pytest.mark.parametrize(
    "observed",
    [
        [1, np.nan, 5],
        [1, None, 5],
        pd.Series([1, pd.NA, 5], dtype="Int64"),
        np.array([1, pd.NA, 5], object),
        np.ma.masked_equal([1, -9, 5], -9),
    ],
)
def test_gaps_are_refused_unless_they_are_ignored(observed):
    with pytest.raises(ValueError, match=r"observed\[1\].*missing='ignore'"):
        distance([4, 0, 9], observed)
    assert distance([4, np.nan, 9], observed, missing="ignore") == 5


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"distance": "rms"}, 12.5**0.5),
        ({"distance": "wasserstein"}, 3.5),
        ({"summary": np.nanmean}, 3.5),
        ({"summary": jnp.nanmean}, 3.5),
        ({"summary": lambda x: 2 * x}, 10),
    ],
)
def test_every_comparison_leaves_gaps_out(options, wanted):
    assert distance([4.0, 100, 9], [1, np.nan, 5], missing="ignore", **options) == pytest.approx(
        wanted
    )


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_posterior_with_gaps(name):
    def simulator(key, params):
        return params["theta"] + jax.random.normal(key, (3,))

    model = gl.Model(NORMAL_PRIOR, simulator, [np.nan, 1, np.nan], missing="ignore", epsilon=0.5)
    mean, variance = normal_posterior()
    assert_posterior(name, draws_by(name, model)["theta"], mean, variance**0.5)
