"""Raw data whose length varies from one simulation to the next."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.model.distances import wasserstein
from glabcjax.simulators import lengths
from tests.helpers import assert_learnt, assert_mean, infer, listen, run
from tests.storage.stopping import CALLS_REPEATED

PRIOR = {"rate": dist.Gamma(4, 0.2)}
TIMES = np.sort(np.random.default_rng(0).random(12))


def event_times(rng, params):
    return np.sort(rng.random(rng.poisson(params["rate"])))


def test_only_data_of_the_observed_length_are_left_as_they_are():
    observed = {"marks": np.arange(6.0).reshape(3, 2), "total": np.array(5.0)}
    assert lengths.stretch(observed, observed).tolist() == [0, 1, 2, 3, 4, 5, 5, 0, 0]
    for count, rows in [(0, [0, 0, 0]), (1, [0, 0, 0]), (5, [0, 2, 4])]:
        marks = np.arange(2.0 * count).reshape(count, 2)
        row = lengths.stretch(observed | {"marks": marks}, observed)
        assert row[:6:2].tolist() == [2 * index for index in rows]
        assert row[-2:] == pytest.approx([np.log((1 + count) / 4), 0])
    with pytest.raises(ValueError, match=r"\(3, 1\)"):
        lengths.stretch(observed | {"marks": np.zeros((3, 1))}, observed)


def test_one_wrong_length_every_time_is_an_error_after_a_few_calls():
    calls = []

    def simulator(rng, params):
        calls.append(0)
        return rng.random(11)

    with pytest.raises(ValueError, match=r"shape \(11,\) but the observed data has shape \(12,\)"):
        infer(gl.Model(PRIOR, gl.host_simulator(simulator), TIMES), 100_000)
    assert len(calls) < 2000


@pytest.mark.long
def test_a_poisson_process_is_learnt_resumed_saved_and_reused(tmp_path):
    calls = []

    def simulator(rng, params):
        calls.append(0)
        if len(calls) == 1500:
            raise OSError("The node went down.")
        return event_times(rng, params)

    model = gl.Model(PRIOR, gl.host_simulator(simulator), TIMES)
    with pytest.raises(OSError, match="node"):
        infer(model, checkpoint=tmp_path)
    posterior = infer(model, checkpoint=tmp_path)
    assert 0 < len(calls) - 1 - posterior.num_simulations <= CALLS_REPEATED
    assert posterior.num_simulations <= 3000
    assert posterior.abc is None and posterior.num_failed == 0
    reused = infer(model, 0, simulations=gl.load(tmp_path).simulations)
    for each in (posterior, reused):
        assert_learnt(each.samples["rate"], 16 / 1.2, 4 / 1.2, 1000)


def test_the_wasserstein_distance_between_samples_of_two_sizes():
    rng = np.random.default_rng(0)
    for first, second in [(1, 7), (6, 4), (13, 5)]:
        x, y = rng.normal(size=(first, 1)), rng.normal(size=(second, 1))
        assert wasserstein(x, y) == pytest.approx(stats.wasserstein_distance(x[:, 0], y[:, 0]))


def count_and_spacing(simulated, observed):
    return abs(len(simulated) - len(observed)) + abs(simulated.sum() - observed.sum())


@pytest.mark.parametrize(
    ("distance", "exact", "epsilon"),
    [("wasserstein", stats.wasserstein_distance, 0.2), (count_and_spacing, count_and_spacing, 5.0)],
)
def test_sample_compares_data_of_any_length(distance, exact, epsilon):
    def simulator(rng, params):
        return rng.random(rng.poisson(params["rate"] / 4)) * params["rate"] / 20

    observed = TIMES[::3]
    options = {"distance": distance, "epsilon": epsilon, "scale": 0.5}
    model = gl.Model(PRIOR, gl.host_simulator(simulator), observed, **options)
    result = run(model, kernel=gl.isir(model, batch_size=2), max_simulations=5000)
    assert result.num_failed == 0

    rng = np.random.default_rng(1)
    rates = rng.gamma(4, 5, 8000)
    samples = [2 * simulator(rng, {"rate": rate}) for rate in rates]
    distances = np.array(
        [exact(x, 2 * observed) if len(x) or callable(distance) else np.inf for x in samples]
    )
    weights = np.exp(-0.5 * (distances / epsilon) ** 2)
    for found, values in [(result.samples["rate"], rates), (result.stats["distance"], distances)]:
        values = np.nan_to_num(values, posinf=0)
        mean = np.average(values, weights=weights)
        error = np.sqrt(np.sum((weights * (values - mean)) ** 2)) / weights.sum()
        assert_mean(found, mean, 3 * error)


def test_a_distance_that_only_broadcasts_is_an_error():
    simulator = gl.host_simulator(lambda rng, params: rng.random(1))
    model = gl.Model(PRIOR, simulator, TIMES, distance=lambda x, y: abs(x - y).mean(), epsilon=1)
    with pytest.raises(ValueError, match="nothing is broadcast"):
        gl.independent(model).init({"rate": 1.0}, 0)


@pytest.mark.long
def test_a_length_that_first_differs_after_a_fit():
    calls = []

    def simulator(rng, params):
        calls.append(0)
        return rng.normal(params["theta"], 1, 4 if len(calls) % 250 == 0 else 5)

    model = gl.Model({"theta": dist.Normal()}, gl.host_simulator(simulator), np.ones(5))
    posterior = listen(gl.infer, 0, model, max_simulations=1200)[0]
    assert_learnt(posterior.samples["theta"], 5 / 6, 6**-0.5, 1200)
