"""The density of a wide table's row."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.table_values import TableValues
from glabcjax.learning.summaries.coded_table import CodedTable
from glabcjax.learning.training_set import FitConfig, Observation, TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.results.likelihood.parts import from_record, to_record
from tests.helpers import assert_learnt, infer

RNG = np.random.default_rng
COUNT = 1000
THETA = RNG(0).normal(size=(COUNT, 1)).astype(np.float32)


def training_set_of(tables, gaps=()):
    outputs = tables.reshape(COUNT, -1).astype(np.float32)
    parameters = Parameters(THETA, np.zeros(COUNT, np.float32), THETA)
    numbers = np.arange(COUNT)
    rows = Simulations(*parameters, outputs, 0.0 * numbers, 0 * numbers, numbers)
    layout = [np.arange(outputs.shape[1]).reshape(tables.shape[1:])]
    observation = Observation(outputs[0].astype(float), layout, np.dtype(np.float32))
    observation = observation.without(np.isin(layout[0].ravel(), gaps))
    config = FitConfig.of(rows, is_last=False)._replace(steps=600)
    return TrainingSet(Stream.from_key(0), rows, rows, rows.rows(slice(0)), observation, config)


def mixed_tables():
    """Each column goes with the one before. Also the exact log density of each value."""
    rng = RNG(1)
    shape = COUNT, 12
    first = rng.normal(0.3 * THETA, 1, shape)
    second = rng.normal(2 * first, 0.5)
    coin = rng.random(shape) < stats.norm.cdf(second)
    count = rng.poisson(np.where(coin, 20, 10))
    amount = np.where(rng.random(shape) < 0.3, 0, rng.lognormal(coin, 0.5))
    exact = [
        stats.norm.logpdf(first, 0.3 * THETA),
        stats.norm.logpdf(second, 2 * first, 0.5),
        stats.norm.logcdf(np.where(coin, second, -second)),
        stats.poisson.logpmf(count, np.where(coin, 20, 10)),
        np.log(np.where(amount, 0.7 * stats.lognorm.pdf(amount, 0.5, scale=np.e**coin), 0.3)),
    ]
    return np.stack([first, second, coin, count, amount], axis=2), np.stack(exact, axis=2)


@pytest.mark.long
def test_columns_of_every_kind_get_their_densities_and_a_gap_gets_none():
    tables, exact = mixed_tables()
    training_set = training_set_of(tables, gaps=[59])
    fitted = TableValues.fit(RNG(0), training_set, None)
    held = training_set.rows.rows(~training_set.is_train)
    terms = fitted.by_output(held.parameters, held.outputs)[0].reshape(-1, 12, 5)
    # Ignoring the earlier columns would lose at least 0.25 nats in each column but the first.
    losses = (exact[~training_set.is_train] - terms)[:, :-1].mean(axis=(0, 1))
    assert abs(losses).max() < 0.05
    assert not terms[:, -1, -1].any()
    for estimator in (fitted, from_record(to_record(fitted))):
        total = estimator.log_likelihood(held.parameters.rows(0), held.outputs[0])
        assert total == pytest.approx(terms[0].sum(), abs=1e-3)


@pytest.mark.long
def test_the_chances_of_all_rows_of_labels_add_up_to_one_and_spare_the_impossible():
    orders = np.argsort(RNG(1).random((COUNT, 25, 5)), axis=2) + 1
    training_set = training_set_of(orders)
    fitted = TableValues.fit(RNG(0), training_set, None)
    rows = np.array(list(itertools.product(range(1, 6), repeat=5)), np.float32)
    parameters = training_set.rows.parameters.rows(np.zeros(125, int))
    member = jax.tree.map(lambda leaf: leaf[:1], fitted.networks)
    alone = TableValues(fitted.statistics, fitted.coordinates, fitted.sequence, member)
    chances = np.exp(alone.by_output(parameters, rows.reshape(125, -1))[0].reshape(-1, 5).sum(1))
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert chances[(np.sort(rows) == np.arange(1, 6)).all(axis=1)].sum() > 0.95


@pytest.mark.parametrize(
    ("shape", "trend", "applies"),
    [((8, 5), 0, True), ((8, 5), 1, False), ((7, 5), 0, False), ((20, 4), 0, False)],
)
def test_it_is_for_wide_tables_whose_rows_are_alike(shape, trend, applies):
    tables = RNG(1).normal(size=(COUNT, *shape)) + trend * np.arange(shape[0])[:, None]
    assert (training_set_of(tables).embed(CodedTable) is not None) == applies


@pytest.mark.long
@pytest.mark.longest
def test_rankings_whose_labels_have_no_order(tmp_path):
    pattern = np.array([0.0, 1.0, -1.0, 0.5, -0.5])

    def simulator(key, params):
        return jnp.argsort(-params["theta"] * pattern - jax.random.gumbel(key, (40, 5)), axis=1)

    observed = np.asarray(simulator(jax.random.key(0), {"theta": 1.0}))
    posterior = infer(gl.Model({"theta": dist.Normal()}, simulator, observed))
    grid = np.linspace(-1, 3, 400)
    worth = grid[:, None, None] * pattern[observed[:, ::-1]]
    logs = (worth - np.logaddexp.accumulate(worth, axis=2)).sum(axis=(1, 2)) - grid**2 / 2
    weights = np.exp(logs - logs.max())
    exact = np.average(grid, weights=weights), np.cov(grid, aweights=weights) ** 0.5
    assert posterior.weights["table"] > 0.5
    assert_learnt(posterior.samples["theta"], *exact)
    posterior.save(tmp_path / "saved")
    at = {"theta": grid[150:250:20]}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), atol=1e-3
    )
