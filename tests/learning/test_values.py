"""The likelihood that is learnt value by value, against answers known otherwise."""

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
from glabcjax.learning.autoregressive.arrangement import Arrangement
from glabcjax.learning.autoregressive.density import _log_cell
from glabcjax.learning.autoregressive.history import NUM_LINEAR, has_memory, history
from glabcjax.learning.autoregressive.pooling import denoised, pooled
from glabcjax.learning.autoregressive.recurrence import fit_recurrence
from glabcjax.learning.estimators.independent_values import IndependentValues
from glabcjax.learning.summaries.coded_values import (
    EXTENT,
    FIRST_MASS,
    HIGHEST_COUNT,
    KIND,
    LOWEST_COUNT,
    ORDINARY,
    POSITION,
    CodedValues,
)
from glabcjax.learning.training_set import FitConfig, Observation, TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.training.trainer import Schedule
from tests.helpers import SIGMAS, assert_learnt, infer

RNG = np.random.default_rng


def grid_moments(grids, log_density):
    weights = np.exp(log_density - log_density.max())
    means = [np.average(grid, weights=weights) for grid in grids]
    return [(m, np.average((g - m) ** 2, weights=weights) ** 0.5) for g, m in zip(grids, means)]


@pytest.mark.parametrize(
    "shapes", [[(30,)], [(12, 3)], [(3, 12)], [(6, 7)], [(9,), (9,)], [(8,), (5, 6), (), (0,)]]
)
def test_every_output_has_one_place_and_only_earlier_ones_in_its_past(shapes):
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    places = Arrangement.of([piece.reshape(shape) for piece, shape in zip(pieces, shapes)])
    assert sorted(places.source) == list(range(ends[-1]))
    values = jnp.asarray(RNG(0).normal(size=ends[-1]))
    slopes = jax.jit(jax.jacfwd(lambda own: history(own, places.lags, places.stride)))(values)
    reach = abs(np.asarray(slopes)).sum(axis=0)
    assert not np.triu(reach).any() and np.tril(reach).any()
    assert np.asarray(slopes)[NUM_LINEAR:].any()


@pytest.mark.parametrize("size", [25, 400])
def test_memory_is_found_in_levels_and_in_sizes_and_not_in_noise(size):
    lags = Arrangement.of([np.arange(size)]).lags
    noise = RNG(0).standard_t(5, (600, size + 1))
    now, before = noise[:, 1:], noise[:, :-1]
    assert not has_memory(now + RNG(1).normal(size=(600, 1)), lags)
    assert has_memory(now + 0.3 * before, lags)
    assert has_memory(now + RNG(2).choice([-0.6, 0.6], (600, 1)) * before, lags)
    assert has_memory(now * abs(before), lags)


@pytest.mark.long
@pytest.mark.longest
def test_a_series_at_uneven_times(tmp_path):
    times = RNG(0).exponential(size=100).cumsum()

    def covariance(rate, xp=np):
        return xp.exp(-rate * abs(times[:, None] - times))

    def simulator(key, params):
        root = jnp.linalg.cholesky(covariance(params["rate"], jnp))
        return root @ jax.random.normal(key, times.shape)

    observed = np.asarray(simulator(jax.random.key(0), {"rate": 0.4}), float)
    posterior = infer(gl.Model({"rate": dist.LogUniform(0.05, 5)}, simulator, observed), 6000)
    grid = np.geomspace(0.05, 5, 300)
    logs = np.array([stats.multivariate_normal.logpdf(observed, cov=covariance(r)) for r in grid])
    assert_learnt(np.log(posterior.samples["rate"]), *grid_moments([np.log(grid)], logs)[0], 1000)
    posterior.save(tmp_path / "saved")
    at = {"rate": posterior.samples["rate"][0, :5]}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), atol=1e-3
    )


@pytest.mark.long
def test_a_recurrence_reads_only_the_past_and_follows_a_hidden_switch():
    rng = RNG(0)
    states = np.cumsum(rng.random((600, 64)) < 0.05, axis=1) % 2
    series = (np.where(states, 1.5, 0.3) * rng.normal(size=states.shape)).astype(np.float32)
    training = np.arange(600) < 500
    fitted = fit_recurrence(rng, np.zeros((600, 1)), series[..., None], training, Schedule(400))
    slopes = jax.jacfwd(lambda own: fitted(own[:, None, None])[..., 0])(series[0])
    assert not np.triu(abs(np.asarray(slopes)).sum(axis=1)).any()

    def explained(features):
        """The share of the state's variance, in the series that were held out."""
        design = np.column_stack([np.ones(6400), np.reshape(features, (6400, -1))])
        return 1 - np.linalg.lstsq(design, states[500:].T.ravel())[1][0] / 6400 / states[500:].var()

    held_out = series[500:].T
    squares = np.stack([np.pad(held_out**2, ((lag, 0), (0, 0)))[:64] for lag in range(1, 12)], 2)
    assert explained(fitted(held_out[:, None]).swapaxes(1, 2)) > 1.2 * explained(squares)


def test_pooling_keeps_what_differs_and_removes_noise():
    rng, columns = RNG(0), np.arange(400) % 2
    truth = np.where(columns, 5 * rng.normal(size=400), 3.0)
    found = pooled(*truth + rng.normal(size=(2, 400)), columns)
    assert np.ptp(found[::2]) < 1e-12 and abs(found[0] - 3) < SIGMAS / 400**0.5
    assert np.std(found[1::2] - truth[1::2]) < 0.5**0.5 * (1 + SIGMAS / 400**0.5)
    signal = 2 * np.outer(rng.normal(size=20), rng.normal(size=500))
    error = denoised(signal + rng.normal(size=signal.shape)) - signal
    assert (error**2).sum() < 520 * (1 + SIGMAS * (2 / 520) ** 0.5)  # a rank of one's freedom


def training_set_of(theta, outputs, observed):
    size = len(theta)
    parameters = Parameters(theta, np.zeros(size), theta)
    rows = Simulations(*parameters, outputs, np.zeros(size), np.zeros(size), np.arange(size))
    observation = Observation(observed.astype(float), [np.arange(len(observed))], outputs.dtype)
    config = FitConfig.of(rows, is_last=False)._replace(steps=50)
    return TrainingSet(Stream.from_key(0), rows, rows, rows, observation, config)


def coding_of(outputs, observed):
    return CodedValues.fit(RNG(0), training_set_of(np.zeros((len(outputs), 1)), outputs, observed))


@pytest.mark.parametrize(("simulated", "given"), [("f8", "f4"), ("f4", "f8")])
def test_data_at_a_point_mass_are_found_there_at_another_precision(simulated, given):
    values = np.maximum(RNG(0).normal(size=(500, 24)), 0.1)
    observed = values[0].astype(given).astype(float)
    coded, _ = coding_of(values.astype(simulated), observed)
    np.testing.assert_array_equal(coded(observed[None])[0, KIND] == FIRST_MASS, values[0] == 0.1)


def test_outputs_in_small_units_stay_near_their_centres_beside_large_ones():
    outputs = RNG(0).normal(size=(500, 24)) * np.tile([1e-3, 1e6], 12)
    _, values = coding_of(outputs, outputs[0])
    assert abs(values[:, POSITION].mean(axis=0)).max() < 1 + SIGMAS / 500**0.5
    assert values[:, POSITION].std(axis=0).min() > 0.5


def test_a_count_too_large_for_its_halves_in_32_bits_keeps_a_cell():
    outputs = RNG(0).poisson(np.exp(RNG(1).normal(2, 1, (500, 1))), (500, 24)).astype(np.float32)
    coded, _ = coding_of(outputs, outputs[0])
    assert np.all(coded(np.full((1, 24), 1e8, np.float32))[0, EXTENT] > 0)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["counts", "reals with a point mass"])
def test_it_is_a_normalised_density_of_the_raw_outputs(kind):
    rng = RNG(0)
    theta = rng.normal(size=(1000, 1)).astype(np.float32)
    if kind == "counts":
        outputs = rng.poisson(np.exp(1 + 0.3 * theta), (1000, 24)).astype(np.float32)
        grid = np.arange(outputs.max() + 1)
        widths = np.ones(len(grid))
    else:
        amounts = np.exp(0.3 * theta + rng.normal(size=(1000, 24)))
        outputs = (amounts * (rng.random(amounts.shape) < 0.7)).astype(np.float32)
        grid = np.r_[0, np.exp(np.linspace(-9, 9, 600))]
        widths = np.r_[1, grid[1:] * 18 / 599]
    training_set = training_set_of(theta, outputs, outputs[0])
    fitted = IndependentValues.fit(rng, training_set, None)

    # With every value equal, the likelihood of the 24, which are alike, is that of one to the 24th.
    values = fitted.read(np.repeat(grid[:, None], 24, axis=1))
    first = training_set.rows.parameters.rows(slice(1))
    logs = jax.jit(IndependentValues.log_prob)(fitted, first, values) / 24
    assert fitted.is_density
    np.testing.assert_allclose(np.exp(logs) @ widths, 1, atol=2e-3)


@pytest.mark.long
@pytest.mark.longest
def test_times_that_are_stored_as_a_code_beyond_a_limit():
    def coded(times):
        return jnp.where(times > 1, -999.0, times)

    def simulator(key, params):
        return coded(jnp.exp(params["mu"] + params["sigma"] * jax.random.normal(key, (40,))))

    times = np.exp(RNG(1).normal(-0.4, 0.4, 40))
    prior = {"mu": dist.Normal(-0.5, 0.5), "sigma": dist.Uniform(0.1, 1)}
    samples = infer(gl.Model(prior, simulator, coded(times)), 5000).samples
    mu, sigma = np.meshgrid(np.linspace(-1, 0.2, 200), np.linspace(0.1, 1, 200))
    logs = stats.norm.logpdf(np.log(times[times <= 1])[:, None, None], mu, sigma).sum(axis=0)
    logs += (times > 1).sum() * stats.norm.logsf(0, mu, sigma) + stats.norm.logpdf(mu, -0.5, 0.5)
    for name, moments in zip(prior, grid_moments([mu, sigma], logs)):
        assert_learnt(samples[name], *moments, 1000)


@pytest.mark.long
@pytest.mark.longest
def test_a_regression_under_vague_priors_whose_covariates_are_far_from_zero():
    rng = RNG(0)
    design = np.column_stack([np.ones(200), rng.normal(100, 15, 200)])
    observed = design @ [20, 0.6] + 18 * rng.normal(size=200)

    def simulator(key, params):
        return design @ params["beta"] + params["sigma"] * jax.random.normal(key, (200,))

    prior = {"beta": dist.Normal(0, 3000).expand([2]), "sigma": dist.LogUniform(0.01, 1000)}
    posterior = infer(gl.Model(prior, simulator, observed), 6000)
    best, (squares,), *_ = np.linalg.lstsq(design, observed)
    errors = np.diag(np.linalg.inv(design.T @ design) * squares / 196) ** 0.5
    assert posterior.weights["normal"] > 0.5
    for index in range(2):
        assert_learnt(posterior.samples["beta"][..., index], best[index], errors[index], 1000)
    assert_learnt(posterior.samples["sigma"] ** -2.0, 198 / squares, 396**0.5 / squares, 1000)


@pytest.mark.long
@pytest.mark.longest
def test_a_series_with_a_slow_hidden_state(tmp_path):
    size = 150

    def simulator(key, params):
        shocks, errors = jax.random.normal(key, (2, size))
        return params["step"] * jnp.cumsum(shocks) + params["noise"] * errors

    observed = np.asarray(simulator(jax.random.key(0), {"step": 0.2, "noise": 1.0}), float)
    prior = {"step": dist.LogNormal(-1, 1), "noise": dist.LogNormal(0, 1)}
    posterior = infer(gl.Model(prior, simulator, observed), 8000)
    samples = posterior.samples
    walk = np.minimum(*np.indices((size, size))) + 1.0
    variances, directions = np.linalg.eigh(walk)
    grids = np.transpose(
        list(itertools.product(np.linspace(-4, 0.5, 120), np.linspace(-0.6, 0.6, 80)))
    )
    totals = np.exp(2 * grids[0])[:, None] * variances + np.exp(2 * grids[1])[:, None]
    logs = stats.norm.logpdf(observed @ directions, 0, totals**0.5).sum(axis=1)
    logs += stats.norm.logpdf(grids[0], -1) + stats.norm.logpdf(grids[1])
    for name, moments in zip(prior, grid_moments(grids, logs)):
        assert_learnt(np.log(samples[name]), *moments, 1000)
    posterior.save(tmp_path / "saved")
    at = {name: draws[0, :5] for name, draws in samples.items()}
    np.testing.assert_allclose(
        gl.load(tmp_path / "saved").log_prob(at), posterior.log_prob(at), atol=1e-3
    )


@pytest.mark.long
@pytest.mark.longest
def test_a_series_whose_hidden_state_seldom_switches():
    def simulator(key, params):
        coins, noise = jax.random.split(key)
        states = jnp.cumsum(jax.random.bernoulli(coins, params["switch"], (300,))) % 2
        return jax.random.exponential(noise, (300,)) / jnp.where(states, params["rate"], 1.0)

    observed = np.asarray(simulator(jax.random.key(0), {"switch": 0.02, "rate": 4.0}), float)
    prior = {"switch": dist.LogUniform(0.002, 0.2), "rate": dist.LogUniform(2, 10)}
    samples = infer(gl.Model(prior, simulator, observed), 20_000).samples
    switch, rate = np.meshgrid(np.geomspace(0.002, 0.2, 150), np.geomspace(2, 10, 150))
    belief = np.zeros_like(rate)  # that the state is the second
    logs = np.zeros_like(rate)
    for value in observed:
        belief += switch * (1 - 2 * belief)
        second = belief * rate * np.exp(-rate * value)
        density = second + (1 - belief) * np.exp(-value)
        belief = second / density
        logs += np.log(density)
    for name, moments in zip(prior, grid_moments(np.log([switch, rate]), logs)):
        assert_learnt(np.log(samples[name]), *moments, 1000)


@pytest.mark.parametrize(
    ("size", "outputs", "text"), [(101, 1, "at most 100"), (1, 65_537, "at most 65,536")]
)
def test_sizes_past_the_limits_are_refused_before_any_simulation(size, outputs, text):
    simulator = gl.host_simulator(lambda rng, params: pytest.fail("It simulated."))
    model = gl.Model({"theta": dist.Normal().expand([size])}, simulator, np.zeros(outputs))
    with pytest.raises(ValueError, match=text):
        infer(model)


def test_a_count_out_of_so_many_trials_stops_at_its_own_number():
    trials = RNG(0).integers(2, 9, 40)
    counts = RNG(1).binomial(trials, 0.7, (600, 40)).astype(np.float32)
    _, values = coding_of(counts, counts[0])
    np.testing.assert_array_equal(values[:, KIND] == HIGHEST_COUNT, counts == trials)


@pytest.mark.parametrize("kind", [LOWEST_COUNT, ORDINARY, HIGHEST_COUNT])
def test_the_chance_of_a_cell_and_its_slopes_are_the_logistics(kind):
    centre, half = (own.ravel() for own in np.meshgrid([-90, -3, 0, 0.5, 90], [1e-4, 0.5, 30]))
    side = np.where(centre > 0, -1, 1)  # mirrored to where the tail is exact

    def exact(centre, half):
        if kind == LOWEST_COUNT:
            return stats.logistic.logcdf(centre + half)
        if kind == HIGHEST_COUNT:
            return stats.logistic.logsf(centre - half)
        return np.log(np.subtract(*stats.logistic.cdf([side * centre + h for h in (half, -half)])))

    value, slopes = jax.vmap(jax.value_and_grad(_log_cell, (0, 1)), (0, 0, None))(
        centre, half, kind
    )

    np.testing.assert_allclose(value, exact(centre, half), rtol=1e-5, atol=1e-5)
    by_centre = (exact(centre + 1e-3, half) - exact(centre - 1e-3, half)) / 2e-3
    by_half = (exact(centre, half * 1.001) - exact(centre, half * 0.999)) / (2e-3 * half)
    np.testing.assert_allclose(slopes, [by_centre, by_half], rtol=1e-4, atol=1e-4)
