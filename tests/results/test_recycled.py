import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.chains.recycling import RecyclingBuffer
from glabcjax.model.candidates import Candidates
from glabcjax.model.decoding import BatchDecoder
from glabcjax.results.recycled import Recycled
from tests.helpers import SIGMAS, add_noise, mixed, normal_model, normal_posterior, run

MODEL = normal_model()


def exact_evidence(epsilon=0.5, variance=2):
    return np.log(epsilon * (2 * np.pi) ** 0.5) + stats.norm.logpdf(
        1, 0, (variance + epsilon**2) ** 0.5
    )


@pytest.fixture(scope="module")
def result():
    return run(MODEL, max_simulations=100_000)


@pytest.mark.filterwarnings("error::glabcjax.SamplingWarning")
@pytest.mark.parametrize("epsilon", [0.05, 0.5, 1.5])
def test_estimates_and_evidence_at_any_epsilon(result, epsilon):
    recycled, (mean, variance) = result.recycled.at(epsilon), normal_posterior(epsilon=epsilon)
    row = recycled.summary().loc["theta"]
    assert abs(row["mean"] - mean) < SIGMAS * row["mcse"]
    assert abs(row["sd"] ** 2 / variance - 1) < SIGMAS * (2 / recycled.ess) ** 0.5
    assert (
        abs(recycled.log_evidence - exact_evidence(epsilon)) < SIGMAS * recycled.log_evidence_error
    )


def test_the_summary_and_the_plot(result):
    row = result.summary().loc["theta"]
    assert row["recycled_ess"] > float(row["ess_bulk"])
    assert result.recycled.resample(0, 7)["theta"].shape == (7,)
    widths, medians = gl.plots.epsilon(result).axes[0].lines[0].get_data()
    np.testing.assert_allclose(medians, normal_posterior(epsilon=np.array(widths))[0], atol=0.06)


@pytest.mark.long
@pytest.mark.longest
def test_the_standard_error_is_the_spread_over_seeds():
    kernel = gl.isir(MODEL, {"theta": dist.Normal(0.5, 1.2)}, batch_size=20)
    runs = [run(MODEL, seed, kernel=kernel, num_draws=40, num_warmup=0) for seed in range(200)]
    scores = np.array([(r.log_evidence - exact_evidence()) / r.log_evidence_error for r in runs])
    assert abs(scores.mean()) < SIGMAS / 200**0.5 and abs(scores.std() - 1) < SIGMAS / 400**0.5


def test_a_small_store_is_unbiased_bounded_and_blind_to_batching():
    def filled(cuts):
        store = RecyclingBuffer(MODEL)
        store.capacity, source = 2000, store.new_source(None)
        for index in np.array_split(np.arange(len(theta)), cuts):
            store.add(source, rows.rows(index))
        return Recycled.of(store.combine(MODEL, rows.point), MODEL, BatchDecoder(MODEL.space))

    theta, noise = np.random.default_rng(0).normal(size=(2, 500_000, 1)).astype(np.float32)
    zeros = np.zeros(len(theta), np.float32)
    rows = Candidates(theta, zeros, abs(theta + noise - 1)[:, 0], zeros, theta + noise, zeros)
    recycled = filled(3)
    assert len(recycled.distance) < 11_000
    assert np.array_equal(recycled.log_ratio, filled(101).log_ratio)
    for other in map(recycled.at, (0.002, 0.05, 1.0)):
        assert (
            abs(other.log_evidence - exact_evidence(other.epsilon))
            < SIGMAS * other.log_evidence_error
        )


def weighted(log_ratio):
    zeros = np.zeros(len(log_ratio))
    return Recycled(1.0, "uniform", zeros[:, None], zeros, zeros, log_ratio, zeros + 1, 0.0, dict)


def test_smoothing_lowers_the_error_of_a_known_moment():
    gains = []
    for seed in range(100):  # N(0, 1.5) from draws of N(0, 1), so that k is 1/3
        x = np.random.default_rng(seed).normal(size=2000)
        raw = np.exp(x**2 / 6)
        errors = (w @ x**2 / w.sum() - 1.5 for w in (raw, weighted(np.log(raw)).weights))
        gains.append(np.subtract(*np.square([*errors])))
    assert np.mean(gains) > 0


@pytest.mark.parametrize(("outlier", "is_smoothed"), [(150, True), (2000, False)])
def test_smoothing_spares_the_evidence_and_a_weight_that_matters(outlier, is_smoothed):
    raw = np.r_[outlier, np.random.default_rng(0).lognormal(0, 0.5, 40_000)]
    recycled, share = weighted(np.log(raw)), outlier / raw.sum()
    assert recycled.log_evidence == pytest.approx(np.log(raw.sum()))
    assert recycled.log_evidence_error == pytest.approx(np.linalg.norm(raw) / raw.sum())
    assert recycled.ess == pytest.approx(1 / (recycled.weights**2).sum())
    if is_smoothed:
        assert recycled.weights[0] < share / 5
        assert recycled.ess == pytest.approx(40_000 / np.exp(0.25), rel=0.02)
    else:
        assert recycled.weights[0] == pytest.approx(share)


def test_heavy_tailed_weights_are_reported():
    kernel = gl.isir(MODEL, {"theta": dist.Normal(-0.7, 0.25)}, batch_size=20)
    with pytest.warns(gl.SamplingWarning, match="Pareto k"):
        run(
            MODEL, kernel=kernel, init={"theta": 0.0}, num_draws=40, num_warmup=0
        ).recycled.summary()


def test_a_proposal_that_misses_part_of_the_posterior_is_not_recycled():
    half = gl.isir(MODEL, {"theta": dist.Uniform(0, 5)}, batch_size=4)
    result = run(MODEL, kernel=gl.global_local(half, gl.random_walk(MODEL, 1.0), 0.5))
    assert abs(result.log_evidence - exact_evidence()) < SIGMAS * result.log_evidence_error
    with pytest.raises(ValueError, match="global"):
        _ = run(MODEL, kernel=gl.random_walk(MODEL, 1.0), init={"theta": 0.0}).log_evidence


def test_model_probabilities_on_a_conjugate_pair(result):
    wide = gl.Model({"theta": dist.Normal(0.0, 3.0)}, add_noise, 1.0, epsilon=0.5)
    results = {"narrow": result, "wide": run(wide, max_simulations=100_000)}
    row = gl.compare_models(results, prior={"wide": 2, "narrow": 1}).loc["narrow"]
    exact = 1 / (1 + 2 * np.exp(exact_evidence(variance=10) - exact_evidence()))
    assert abs(row["probability"] - exact) < SIGMAS * row["probability_error"] < 0.01


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"observed": 1.5}, "observed data"),
        ({"summary": jax.numpy.square}, "summary"),
        ({"scale": 2.0}, "scale"),
        ({"distance": "max"}, "distance"),
        ({"weighting": "laplace"}, "weighting"),
        ({"epsilon": 0.6}, "epsilon"),
    ],
)
def test_results_for_different_targets_are_refused(changes, named):
    runs = [run(m, kernel=mixed(m), num_draws=200) for m in (MODEL, normal_model(**changes))]
    with pytest.raises(ValueError, match=f"differ in: {named}\\."):
        gl.compare_models(runs)
