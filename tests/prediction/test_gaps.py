"""Filling gaps from simulations, where the parameters' posterior is given."""

import numpy as np
import pytest

from glabcjax.results.prediction.imputation import fill_gaps
from tests.helpers import assert_learnt

ROWS = 20_000


def test_a_walk_is_smoothed_and_goes_on_from_where_it_stands():
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 0.3, (ROWS, 1))
    level = np.cumsum(drift + rng.normal(size=(ROWS, 12)), axis=1)
    outputs = np.hstack([level, level[:, :8] + rng.normal(size=(ROWS, 8))])
    observed = np.append(np.full(12, np.nan), [0.5, 2, 1, 3, 5, 4, 2, 1])

    times = np.arange(1, 13)
    levels = np.minimum.outer(times, times) + 0.09 * np.outer(times, times)
    seen = levels[:8, :8] + np.eye(8)
    gain = np.linalg.solve(seen, levels[:8])
    covariance = levels - levels[:, :8] @ gain
    pull = np.linalg.solve(seen, 0.09 * times[:8])
    posterior = rng.normal(pull @ observed[12:], (0.09 - 0.09 * pull @ times[:8]) ** 0.5, (4000, 1))

    filled = fill_gaps(rng, drift, outputs, posterior, observed, 8000)
    mean = observed[12:] @ gain
    for place in range(12):
        assert_learnt(filled[:, place], mean[place], covariance[place, place] ** 0.5, ROWS // 4)
    step = np.eye(12)[11] - np.eye(12)[10]
    assert_learnt(filled[:, :12] @ step, mean @ step, (step @ covariance @ step) ** 0.5, ROWS // 4)


def test_hidden_counts_are_whole_and_exact():
    rng = np.random.default_rng(0)
    rate = rng.gamma(10, 2, (ROWS, 1))
    counts = rng.poisson(rate)
    outputs = np.hstack([counts, rng.binomial(counts, 0.5)])
    posterior = rng.gamma(24, 1, (4000, 1))
    hidden = fill_gaps(rng, rate, outputs, posterior, np.array([np.nan, 14]), 8000)[:, 0]
    assert np.array_equal(hidden, np.round(hidden))
    assert_learnt(hidden, 14 + 12, (12 + 6) ** 0.5, ROWS // 4)


def test_a_simulator_that_leaves_the_gaps_empty_is_an_error():
    outputs = np.column_stack([np.full(500, np.nan), np.ones(500)])
    with pytest.raises(ValueError, match="must return the values"):
        fill_gaps(None, outputs[:, 1:], outputs, outputs[:, 1:], outputs[0], 10)
