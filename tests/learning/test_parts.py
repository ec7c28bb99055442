"""The learner's parts, each against an answer worked out another way."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

from glabcjax.basics.modes import lenient
from glabcjax.learning import screening
from glabcjax.learning.estimators.adjusted_sample import AdjustedSample
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.networks.ensemble import new_networks
from glabcjax.learning.networks.mixture_density import MixtureDensity, Shape, fit_mixture_density
from glabcjax.learning.networks.validity import fit_validity
from glabcjax.learning.regression.adjustment import adjust_nearest
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.regression.directions import strong_directions
from glabcjax.learning.regression.radial_basis import BUMPS, RadialBasis
from glabcjax.learning.regression.ridge import grouped_ridge, ridge
from glabcjax.learning.regression.transforms import fit_transform
from glabcjax.learning.regression.trend import Trend
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.learning.summaries.feature_regression import fit_summaries
from glabcjax.model.decoding import Parameters, describe
from glabcjax.model.priors.sites import from_distributions
from glabcjax.model.space import Space
from glabcjax.model.weightings import log_kernel
from glabcjax.results.prediction.kept import Smoothed
from glabcjax.runtime import devices
from glabcjax.training.trainer import Schedule
from tests.helpers import SIGMAS, assert_mean, assert_moments


def test_the_chains_weigh_unequal_modes_under_a_bounded_prior():
    def log_likelihood(parameters):
        x = parameters.natural[:, 0]
        return jnp.logaddexp(norm.logpdf(x, 1, 0.05), np.log(9) + norm.logpdf(x, 7, 0.5))

    space = Space.of(
        from_distributions("prior", {"a": dist.Uniform(0, 10), "b": dist.Exponential(1.0)})
    )
    chains = TemperedChains(np.random.default_rng(0), space, Partial(log_likelihood), None)
    vectors = chains.draw(10_240)
    a, b = 10 * jax.nn.sigmoid(vectors[:, 0]).reshape(-1, 10), np.exp(vectors[:, 1]).reshape(-1, 10)
    assert_mean(np.asarray(a) < 4, 0.1)
    assert_moments(np.asarray(a), 6.4, (0.9 * 0.25 + 0.1 * 0.0025 + 0.09 * 36) ** 0.5)
    assert_mean(b, 1)


def test_a_posterior_over_its_prior_has_no_false_mode_where_the_prior_is_vanishingly_small():
    space = Space.of(from_distributions("prior", {"rate": dist.Gamma(4, 0.2)}))
    smoothed = Smoothed.of(np.random.default_rng(0).normal(2.5, 0.25, (2000, 1)))
    adjusted = AdjustedSample(None, smoothed.density)
    parameters = describe(space, np.linspace(0, 60, 601, dtype=space.dtype)[:, None])
    exact = smoothed.density.log_density(parameters.vector, np.zeros((1, 0)))
    is_near = parameters.vector[:, 0] < 8
    for log_likelihood in smoothed(parameters), adjusted.log_prob(parameters, jnp.zeros((1, 0)))[0]:
        found = np.asarray(parameters.log_prior + log_likelihood)
        np.testing.assert_allclose(found[is_near], exact[is_near], atol=0.01)
        assert (found < exact + 0.1).all()


PEAK, WIDTH = np.ones(5), 0.01


@Partial
def peak_on_a_plateau(parameters):
    """The plateau has a quarter of the peak's mass."""
    evidence = stats.norm.logpdf(PEAK, 0, np.hypot(1, WIDTH)).sum()
    spike = norm.logpdf(parameters.natural, PEAK, WIDTH).sum(axis=1)
    return jnp.logaddexp(spike, evidence - np.log(4))


@pytest.mark.parametrize("seed", range(6))
def test_guesses_save_a_narrow_peak_from_a_plateau(seed):
    rng = np.random.default_rng(seed)
    space = Space.of(from_distributions("prior", {"x": dist.Normal(0, 1).expand([5])}))
    simulated = rng.normal(size=(2000, 5))
    summaries = simulated + 3 * WIDTH * rng.normal(size=simulated.shape)
    guesses = adjust_nearest(simulated, summaries - PEAK)
    vectors = TemperedChains(rng, space, peak_on_a_plateau, None).draw(10_240, guesses)
    assert_mean((abs(vectors - PEAK).max(axis=1) < 10 * WIDTH).reshape(-1, 10), 0.8)


@pytest.mark.long
@pytest.mark.parametrize("shape", [Shape(4, True), Shape(4, False)])
def test_a_density_is_normalised_in_either_layout_and_masked_entries_do_not_count(shape):
    rng, width = np.random.default_rng(0), shape.components * (9 + len(shape.pairs[0]))
    *hidden, (last, bias) = new_networks(rng, 1, 0.3 * rng.normal(size=(3, width)))
    layers = [*hidden, (0.02 * rng.normal(size=last.shape), bias)]
    whiten = np.eye(4) if shape.correlated else np.ones(4)
    trend = Trend(np.zeros(4), np.zeros((2, 4)))
    density = MixtureDensity(shape, trend, whiten, np.array([1.0, 1, 0, 0]), layers)
    grid = np.stack(np.meshgrid(*[np.arange(-15, 15, 0.25)] * 2), axis=-1).reshape(-1, 2)
    values = np.hstack([grid, rng.normal(size=grid.shape)])
    log_prob = lenient()(jax.jit(MixtureDensity.log_prob))
    shared = log_prob(density, np.full((1, 1), 0.5), values)
    np.testing.assert_allclose(np.exp(shared).sum(axis=1) * 0.25**2, 2 * np.pi, rtol=1e-3)
    np.testing.assert_allclose(
        log_prob(density, np.full((len(grid), 1), 0.5), values), shared, rtol=1e-4, atol=1e-4
    )


@pytest.mark.long
def test_an_ensemble_is_the_same_on_any_number_of_cores(monkeypatch):
    inputs, noise = np.random.default_rng(0).normal(size=(2, 1000, 2)).astype(np.float32)
    given = inputs, noise * np.exp(inputs), np.arange(1000) < 800, Shape(2, True), None
    last_layers = []
    for cores in 1, 4:
        monkeypatch.setattr(devices, "_count_cores", lambda cores=cores: cores)
        density = fit_mixture_density(np.random.default_rng(1), *given, Schedule(100))
        last_layers.append(density.layers[-1][0])
    np.testing.assert_array_equal(*last_layers)
    assert len(np.unique(last_layers[0], axis=0)) == 3


def test_left_out_predictions_do_not_flatter_noise():
    rng = np.random.default_rng(0)
    inputs, noise = rng.normal(size=(300, 100)), rng.normal(size=(300, 1))
    targets = 3 * inputs[:, :1] + noise
    for fit in (ridge(inputs, targets), grouped_ridge(inputs, targets, np.arange(100) > 0)):
        fresh = 1 + ((fit.coefficients[:, 0] - 3 * (np.arange(100) == 0)) ** 2).sum()
        assert ((fit.held_out - targets) ** 2).mean() == pytest.approx(
            fresh, rel=SIGMAS * (2 / 300) ** 0.5
        )
    assert fresh < 1.1  # the idle group is switched off


@pytest.mark.long
@pytest.mark.parametrize("size", [10, 200])
def test_summaries_behave_alike_on_their_training_rows_on_new_ones_and_in_jax(size):
    rng, training = np.random.default_rng(0), np.arange(2000) < 500
    theta = rng.normal(size=(2000, 1)).astype(np.float32)
    gaps, observed = (
        (np.exp(theta + size**0.5 / 2 * rng.normal(size=(2000, size)) / 4) - 1).astype("f"),
        np.ones(size),
    )
    transform = fit_transform(rng, theta, gaps, observed)
    assert not transform.power.any()  # multiplicative noise asks for logarithms
    summaries, values = fit_summaries(theta, gaps, transform, observed, [np.arange(size)], training)
    own, new = (np.polyfit(theta[rows, 0], values[rows, 0], 1)[0] for rows in (training, ~training))
    assert own == pytest.approx(new, abs=SIGMAS * (1 / 500 + 1 / 1500) ** 0.5) and new > 0.8 * 8
    np.testing.assert_allclose(
        jax.jit(type(summaries).guarded)(summaries, gaps[:9]),
        summaries.guarded(gaps[:9]),
        atol=0.01,
    )


@pytest.mark.parametrize("end", [-30.0, 30.0])
def test_a_point_mass_among_the_outputs_costs_the_summaries_little(end):
    rng, training = np.random.default_rng(0), np.arange(8000) < 4000
    theta, design = rng.normal(size=(8000, 1)).astype("f"), np.linspace(-1.5, 1.5, 80)
    present = rng.random((8000, 80)) < 0.6
    gaps = np.where(present, theta * design + 3 * rng.normal(size=present.shape), end).astype("f")
    transform = fit_transform(rng, theta, gaps, np.zeros(80))
    summaries, _ = fit_summaries(theta, gaps, transform, np.zeros(80), [np.arange(80)], training)
    values = summaries(gaps[~training])
    explained = np.corrcoef(theta[~training, 0], values[:, 0])[0, 1] ** 2
    exact = np.mean(1 / (1 + present @ design**2 / 9))  # the posterior's variance
    assert 1 - explained < 1.2**2 * exact  # sums that mix in the point mass give 1.28
    compiled = jax.jit(type(summaries).__call__)(summaries, gaps[~training][:9])
    np.testing.assert_allclose(compiled, values[:9], atol=0.01)


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("weighting", ["gaussian", "uniform", "epanechnikov", "laplace"])
def test_measurement_error_has_the_weighting_as_its_density(order, weighting):
    grid = np.stack(np.meshgrid(*[np.linspace(-14.99, 14.99, 1500)] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(log_kernel(weighting, np.linalg.norm(grid, order, axis=1), 1.0))
    noise = MeasurementError(np.ones(2), order, weighting)(
        np.random.default_rng(0), np.zeros((6400, 2))
    )
    wanted = np.average(abs(grid.prod(axis=1)), weights=weights)
    assert_mean(
        abs(noise.prod(axis=1)).reshape(64, -1), wanted, slack=0.04 * wanted
    )  # the grid's edge


@pytest.mark.parametrize("failures", [1, 5, 20])
def test_failures_at_random_rule_out_no_parameters(failures):
    rng = np.random.default_rng(failures)
    inputs, succeeded = rng.normal(size=(2000, 2)).astype("f"), np.arange(2000) >= failures
    for steps in (0, 300):
        fit = fit_validity(rng, inputs, succeeded, np.arange(2000) % 8 > 0, Schedule(steps))
        assert np.isfinite(fit.log_chance(inputs)).all()


@pytest.mark.parametrize("chance", [0, 0.02])
def test_a_region_is_ruled_out_only_if_nothing_succeeds_inside_it(chance):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2000, 2)).astype("f")
    succeeded = (inputs[:, 0] < 0) | (rng.random(2000) < chance)
    fit = fit_validity(rng, inputs, succeeded, np.arange(2000) % 8 > 0, Schedule(300))
    inside = fit.log_chance(inputs)[inputs[:, 0] > 0.1]
    assert np.all(np.isfinite(inside) == (chance > 0))


@pytest.mark.parametrize("seed", range(6))
def test_an_amplitude_keeps_its_own_scale_and_a_noise_level_takes_its_logarithm(seed):
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.7, (1000, 2))
    amplitude, sigma = np.exp(logs).T[..., None]
    outputs = amplitude + sigma * rng.normal(size=(1000, 20))
    coordinates = Coordinates.of(Parameters(logs, np.zeros(1000), np.exp(logs)), outputs)
    assert list(coordinates.scales.natural) == [True, False]


def test_a_common_data_set_that_is_much_like_the_data_has_not_died_out():
    rng = np.random.default_rng(0)
    outputs = (rng.random((500, 20)) < rng.uniform(0.6, 1, (500, 1)) ** 0.6).astype(float)
    assert outputs.all(axis=1).mean() > screening.EXTINCT
    assert not screening._has_died_out(outputs, outputs, np.r_[0.0, 0, np.ones(18)]).any()
    is_extinct = np.arange(500) < 100
    outbreaks = rng.poisson(20, (500, 20)) * ~is_extinct[:, None]
    assert np.array_equal(
        screening._has_died_out(outbreaks, outbreaks, np.full(20, 20)), is_extinct
    )


def test_a_bend_takes_up_a_smooth_mean_and_leaves_noise_alone():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2000, 2)).astype(np.float32)
    noise = rng.normal(size=(2000, 3)).astype(np.float32)
    assert not RadialBasis.fit(inputs, noise)[0].coefficients.any()
    means = 5 * np.sin(2 * inputs[:, :1]) * np.ones(3, np.float32)
    means -= means.mean(axis=0)
    radial_basis, left_out = RadialBasis.fit(inputs, means + noise)
    assert np.mean((radial_basis(inputs) - means) ** 2) < BUMPS / 2000  # the error of least squares
    assert left_out.var() == pytest.approx(1, abs=0.1)


def test_a_large_matrix_of_low_rank_has_the_singular_vectors_that_numpy_finds():
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(70, 4)) * [100, 10, 1, 0.1]) @ rng.normal(size=(4, 2**16))
    left, strengths, right = strong_directions(matrix)
    exact = np.linalg.svd(matrix, compute_uv=False)
    np.testing.assert_allclose(strengths[:4], exact[:4], rtol=1e-8)
    assert not strengths[4:].any() and not right[4:].any()
    np.testing.assert_allclose(right[:4] @ right[:4].T, np.eye(4), atol=1e-8)
    np.testing.assert_allclose(left * strengths @ right, matrix, atol=1e-8)
    for part in (matrix, matrix[:, :500]):
        exact = np.linalg.svd(part, compute_uv=False)
        np.testing.assert_allclose(strong_directions(part, exact[2] / 2)[1], exact[:3])
        assert strong_directions(part, exact[2] / 2, most=2)[2].shape == (2, part.shape[1])


@pytest.mark.long
def test_a_mixture_that_was_one_gaussian_a_round_before_still_finds_two_modes():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2000, 1)).astype(np.float32)
    noise = rng.normal(size=(2000, 1)).astype(np.float32)
    rest = np.arange(2000) < 1700, Shape(1, True)
    earlier = fit_mixture_density(rng, inputs, inputs + noise, *rest, None, Schedule(100))
    assert earlier.is_plain
    values = inputs + np.sign(noise) + 0.2 * rng.normal(size=noise.shape).astype(np.float32)
    density = fit_mixture_density(rng, inputs, values, *rest, earlier.layers, Schedule(300))
    left, middle, right = density.log_prob(np.zeros((1, 1)), jnp.array([[-1.0], [0], [1]])).mean(0)
    assert min(left, right) > middle + 3  # truly by 11.8, and one Gaussian has the reverse
