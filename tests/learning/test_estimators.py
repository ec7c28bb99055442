"""The learner's protocol: what can be swapped, what is kept, and what compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.internals.programs import program
from glabcjax.learning import estimators
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.estimators.image_density import ImageDensity
from glabcjax.learning.learner import learn
from glabcjax.learning.rounds import fitter, loop
from glabcjax.learning.summaries.image_summaries import ImageSummaries
from glabcjax.learning.summaries.relevant_outputs import RelevantOutputs
from glabcjax.learning.training_set import FitConfig, Observation, Role, TrainingSet, roles
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import Parameters, describe
from glabcjax.pytrees import pytree
from tests.helpers import SIGMAS, Compilations, assert_learnt, infer, listen, normal_model

PLAIN = normal_model(epsilon=None)


@pytree
class StraightLine(Estimator):
    """One output that is linear in one parameter, with normal noise."""

    name = "line"

    line: np.ndarray
    noise: np.ndarray

    @classmethod
    def fit(cls, rng, training_set, previous):
        embedding = training_set.embed(RelevantOutputs)
        theta = training_set.rows.natural[training_set.is_train, 0]
        values = embedding.values[training_set.is_train, 0]
        line = np.polyfit(theta, values, 1)
        return cls(embedding.statistics, line, np.std(values - np.polyval(line, theta)))

    def log_prob(self, parameters, values):
        misses = values[:, 0] - jnp.polyval(self.line, parameters.natural[:, 0])
        return -0.5 * (misses[None] / self.noise) ** 2


@pytest.fixture
def only_a_line():
    usual = list(estimators.ESTIMATORS)
    estimators.ESTIMATORS[:] = [StraightLine]
    yield
    estimators.ESTIMATORS[:] = usual


def test_an_estimator_is_one_class_and_one_line(only_a_line, tmp_path):
    posterior = infer(PLAIN)
    assert list(posterior.weights) == ["line"]
    assert_learnt(posterior.samples["theta"], 0.5, 0.5**0.5)
    posterior.save(tmp_path)
    points = {"theta": np.array([-0.5, 1.0])}
    np.testing.assert_allclose(gl.load(tmp_path).log_prob(points), posterior.log_prob(points), 1e-5)


def test_it_also_serves_a_likelihood_of_any_data(only_a_line, tmp_path):
    gl.learn_likelihood(0, PLAIN, max_simulations=3000, progress=False).save(tmp_path)
    assert_learnt(gl.load(tmp_path).infer(0, -2.0).samples["theta"], -1, 0.5**0.5)
    estimators.ESTIMATORS.clear()
    with pytest.raises(ValueError, match="holds a 'line'"):
        gl.load(tmp_path)


@pytest.fixture(scope="module")
def watched():
    """A posterior, the arguments of each program's last call, and each round's compilations."""
    calls, compiled = {}, []
    call, refit = program.__call__, loop.Rounds.refit

    def noting_call(self, *arguments):
        calls[self] = arguments
        return call(self, *arguments)

    def counting_refit(self, state):
        with Compilations() as compilations:
            state = refit(self, state)
        compiled.append(compilations.count)
        return state

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "__call__", noting_call)
        patch.setattr(loop.Rounds, "refit", counting_refit)
        return infer(PLAIN), calls, compiled


def test_rounds_after_the_first_compile_nothing(watched):
    compiled = watched[2]
    assert len(compiled) > 3 and not any(compiled[1:])


@pytest.mark.long
def test_the_fit_stays_is_differentiable_and_takes_other_data(watched):
    fit = watched[0].fit
    best = fit.estimators[max(fit.exponents, key=fit.exponents.get)]

    def at(likelihood, theta, output):
        return likelihood.log_likelihood(Parameters(theta, -(theta[0] ** 2) / 2, theta), output)

    theta = np.linspace(0, 1, 9, dtype=np.float32)[:, None]
    for likelihood in (fit, best):
        slopes = jax.jit(jax.vmap(jax.grad(at, 1), (None, 0, None)))
        for output in (0.0, 1.0):  # the score of N(output; θ, 1) is output - θ
            found = slopes(likelihood, theta, np.array([output], np.float32))
            # A slope's standard error is that of a mean, in `assert_learnt`.
            assert abs(found.mean() - (output - 0.5)) < 4.5 * 2 / 3000**0.5


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_training_scoring_and_sampling_lower_for_accelerators(watched, platform):
    calls = watched[1]
    assert {"_advance", "_crossed", "_propose", "weigh", "accept"} <= {p.fn.__name__ for p in calls}
    for each, arguments in calls.items():
        lowered = jax.jit(each.fn).trace(*arguments).lower(lowering_platforms=(platform,))
        assert "callback" not in lowered.as_text()


def test_rows_that_check_shape_nothing():
    rng = np.random.default_rng(0)
    parameters = describe(PLAIN.space, rng.normal(size=(1000, 1)).astype(np.float32))
    outputs = rng.normal(parameters.vector).astype(np.float32)
    rows = Simulations(*parameters, outputs, np.zeros(1000), np.zeros(1000, int), np.arange(1000))

    def fit_without(role):
        spoilt = rows._replace(outputs=np.where((roles(rows) == role)[:, None], -outputs, outputs))
        config = FitConfig.of(rows, is_last=True)._replace(steps=100)
        truncation = Truncation.proposed(rng, 1, None)
        arguments = Observation.of(PLAIN), truncation, estimators.ESTIMATORS, {}, config
        return jax.tree.leaves(learn(Stream.from_key(0), PLAIN.space, spoilt, *arguments).fit)

    whole = fit_without(None)
    assert all(map(np.array_equal, fit_without(Role.CHECK), whole))
    assert not all(map(np.array_equal, fit_without(Role.TUNE), whole))


def two_pixels(key, params):
    """A bright pixel with a dim one on one side, anywhere in the image."""
    place, noise = jax.random.split(key)
    image = jnp.zeros((16, 17)).at[0, 1].set(12).at[0, 2 * params["side"]].set(6)
    image = jnp.roll(image, jax.random.randint(place, (2,), 0, 14), (0, 1))
    return image + jax.random.normal(noise, image.shape)


@pytest.mark.long
def test_a_convolution_finds_what_may_lie_anywhere_in_an_image():
    numbers = np.arange(2100)
    sides = np.random.default_rng(0).integers(2, size=2100)
    images = jax.vmap(two_pixels)(jax.random.split(jax.random.key(0), 2100), {"side": sides})
    model = gl.Model({"side": dist.Bernoulli(0.5)}, two_pixels, images[0])
    parameters = describe(model.space, sides[:, None].astype(np.float32))
    rows = Simulations(
        *parameters, np.array(images).reshape(2100, -1), 0 * sides, 0 * sides, numbers
    )
    known = rows.rows(slice(2000))
    config = FitConfig.of(known, is_last=True)
    training_set = TrainingSet(
        Stream.from_key(0), known, known, known, Observation.of(model), config
    )
    statistics = training_set.embed(ImageSummaries).statistics
    estimates = statistics(rows.outputs[2000:])[:, 0]  # the network's come first
    assert np.mean((estimates > 0) == sides[2000:]) > 0.5 + SIGMAS * 0.5 / 100**0.5  # not guessing


@pytest.mark.long
@pytest.mark.longest
def test_an_image_with_a_gap_is_fitted_and_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(fitter, "ESTIMATORS", [ImageDensity])
    observed = np.array(two_pixels(jax.random.key(0), {"side": 1}))
    observed[15, 16] = np.nan
    model = gl.Model({"side": dist.Bernoulli(0.5)}, two_pixels, observed, missing="ignore")
    posterior, _ = listen(gl.infer, 0, model, max_simulations=4000, checkpoint=tmp_path)
    assert posterior.samples["side"].mean() > 0.95  # exactly, the odds are about exp(36)
    assert listen(lambda progress: gl.load(tmp_path))[0].log_prob({"side": 1}) > np.log(0.95)
