"""Whatever its weights, one trial's density is normalised, and agrees with its draws and sums."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from glabcjax.learning.networks.ensemble import new_networks
from glabcjax.learning.trials.coding import ColumnTransform
from glabcjax.learning.trials.column import TrainingRun
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.features import Inputs, TrialFeatures
from glabcjax.learning.trials.johnson import NUM_HEADS
from glabcjax.learning.trials.packets import TrialData, likelihoods
from glabcjax.results.diagnostics.by_trial import tails_of
from glabcjax.simulators.trials.columns import Columns, Field

RNG = np.random.default_rng(0)
COUNT = 20_000
PARAMS = RNG.normal(size=(COUNT, 1))
COLUMNS = {
    "real": RNG.normal(PARAMS[:, 0]),
    "decades": RNG.lognormal(3 * PARAMS[:, 0]),
    "counts": RNG.poisson(3, COUNT).astype(float),
    "wide counts": RNG.poisson(np.exp(3 + 1.5 * PARAMS[:, 0])).astype(float),
    "tenths": np.round(RNG.normal(size=COUNT), 1),
    "choices": RNG.choice([-1.0, 0.5, 2.0], COUNT),
    "coded": np.where(RNG.random(COUNT) < 0.1, -999, RNG.normal(size=COUNT)),
}


def untrained(*names):
    """With small random weights."""
    rng = np.random.default_rng(1)
    of_params = TrialFeatures.of(PARAMS, Columns((Field("a"),)), logs=True)
    given, columns = of_params(PARAMS), []
    for name in names:
        values = COLUMNS[name]
        column = TrainingRun.of(ColumnTransform.of(values, False), given, values, 1).untrained
        bias = rng.normal(0, 0.4, (2, column.form.num_kinds + NUM_HEADS * column.form.has_others))
        bias[:, column.coding.gap] = -30
        *hidden, (last, shift) = new_networks(rng, given.tamed.shape[1], bias)
        layers = [*hidden, (rng.normal(0, 0.02, last.shape).astype("f"), shift)]
        columns.append(dataclasses.replace(column, layers=layers))
        coding = column.coding
        given = Inputs.join([given, coding.context(coding.read(values), np.ones(COUNT, bool))])
    none = TrialFeatures.of(np.zeros((COUNT, 0)), Columns(), logs=False)
    return TrialDensity(of_params, none, columns, tuple(range(len(names))))


@pytest.mark.parametrize("name", COLUMNS)
def test_draws_follow_the_density_and_its_tails(name):
    density = untrained(name)
    params, none = jnp.full((COUNT, 1), 0.3), np.zeros((COUNT, 0))
    draws = np.asarray(
        jax.jit(TrialDensity.sample)(density, jax.random.key(0), params, none), float
    )
    levels = tails_of(np.random.default_rng(0), density, np.asarray(params), none, draws)[0, :, 0]
    assert stats.kstest(levels, "uniform").pvalue > 1e-4

    coding = density.columns[0].coding
    low, high = np.quantile(draws[draws > -999], [0.2, 0.7], method="lower")
    if coding.has_others and not coding.is_grid:
        points, step = np.linspace(low, high, COUNT, retstep=True)
    else:
        points, step = np.unique(draws[(draws >= low) & (draws <= high)]), 1
    logs = density.log_prob(params[: len(points)], none[: len(points)], points[:, None])
    share = np.mean((draws >= low) & (draws <= high))
    assert abs(step * np.exp(logs).sum() - share) < 4.5 * 0.5 / COUNT**0.5


def test_each_column_is_taken_for_what_it_is():
    codings = {name: untrained(name).columns[0].coding for name in COLUMNS}
    assert codings["choices"].atoms.tolist() == [-1, 0.5, 2] and not codings["choices"].has_others
    assert codings["coded"].atoms.tolist() == [-999] and codings["decades"].is_logged
    steps = [float(codings[name].step) for name in ("real", "counts", "tenths")]
    assert steps == pytest.approx([0, 1, 0.1])


@pytest.mark.long
def test_packets_sum_to_what_the_trials_do_one_by_one():
    density = untrained("choices", "counts", "real")
    params = jnp.array([[[0.1], [-0.4], [9.0]]])  # the last lies beyond what was simulated
    datasets = []
    for count in (150, 90):
        rows = np.column_stack([COLUMNS[name][:count] for name in ("choices", "counts", "real")])
        rows[RNG.random(rows.shape) < 0.2] = np.nan
        datasets.append(TrialData(rows, np.zeros((count, 0)), np.arange(count) % 3))
    for data, likelihood in zip(datasets, likelihoods(density, datasets)):
        each = jax.jit(TrialDensity.log_prob)(density, params[0, data.groups], *data[1::-1])
        total = jax.jit(type(likelihood).__call__)(likelihood, params)[0, 0]
        np.testing.assert_allclose(total, each.sum(), rtol=1e-5)
