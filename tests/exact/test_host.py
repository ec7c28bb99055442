"""`noise=` about host functions and programs."""

import math
import sys
from concurrent import futures

import jax
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
from scipy import special, stats

import glabcjax as gl
from glabcjax.exact import choice
from tests.exact.models import assert_exact, assert_unbiased
from tests.exact.test_infer import PRIOR, X, Y, line_posterior

AT = {"slope": 2.0}
EXACT = stats.norm(2 * X, 0.3).logpdf(Y)


def normal(output, params):
    return dist.Normal(output, 0.3)


class Line:
    """It counts its calls, and takes one parameter set or a batch."""

    def __init__(self, spread=0.0):
        self.spread = spread
        self.calls = 0

    def __call__(self, rng, params):
        self.calls += params["slope"].size
        return rng.normal(params["slope"][..., None] * X, self.spread)

    def model(self, noise=normal, batched=False, executor=None, **options):
        simulator = gl.host_simulator(self, batched=batched, executor=executor)
        return gl.Model(PRIOR, simulator, Y, noise=noise, **options)


def run(model, **options):
    return gl.infer(0, model, progress=False, **options)


def log_likelihood(simulator, observed, noise=normal, **options):
    return gl.Model(PRIOR, simulator, observed, noise=noise, **options).log_likelihood(0, AT)


@pytest.mark.long
@pytest.mark.parametrize(("spread", "batched"), [(0.0, False), (0.4, True)])
def test_the_answer_is_conjugate_and_every_call_is_counted(spread, batched):
    line = Line(spread)
    posterior = run(line.model(batched=batched))
    assert_exact(posterior, "slope", *line_posterior(np.hypot(spread, 0.3)))
    assert posterior.num_simulations == line.calls
    assert (posterior.num_particles > 1) == bool(spread)
    residuals = posterior.predict(0, num_draws=500) - posterior.samples["slope"].mean() * X
    assert 0.9 < residuals.std() / np.hypot(spread, 0.3) < 1.15


@pytest.mark.long
def test_workers_change_no_draw():
    with futures.ThreadPoolExecutor(2) as threads:
        away = run(Line(0.1).model(executor=threads))
    np.testing.assert_array_equal(away.samples["slope"], run(Line(0.1).model()).samples["slope"])


def test_the_weight_is_unbiased_under_jit_and_simulations_have_the_noise():
    model = Line(0.2).model(batched=True)
    assert_unbiased(model, AT, stats.norm(2 * X, np.hypot(0.2, 0.3)).logpdf(Y).sum(), 3, 5000)
    keys = jax.random.split(jax.random.key(0), 1000)
    residuals = jax.jit(jax.vmap(model.simulate, (0, None)))(keys, AT) - 2 * X
    assert abs(residuals.std() / np.hypot(0.2, 0.3) - 1) < 4 / (2 * residuals.size) ** 0.5


def test_noise_picks_from_an_output_of_another_shape_and_leaves_out_gaps():
    def simulate(rng, params):
        return {"fine": params["slope"] * np.repeat(X, 3), "unused": [np.nan, 1.0]}

    found = log_likelihood(
        gl.host_simulator(simulate),
        np.r_[np.nan, Y[1:]],
        lambda output, params: dist.Normal(output["fine"][::3], 0.3),
        missing="ignore",
    )
    assert found == pytest.approx(EXACT[1:].sum(), abs=1e-4)


@pytest.mark.parametrize("has_more", [False, True])
def test_rows_are_matched_by_their_labels(has_more):
    places = pandas.Index(list("abcdefgh"), name="place")

    def simulate(rng, params):
        table = pandas.DataFrame({"other": X, "y": params["slope"] * X}, places)[::-1]
        return table if has_more else table["y"]

    def noise(output, params):
        return dist.Normal(output["y"] if has_more else output, 0.3)

    found = log_likelihood(gl.host_simulator(simulate), pandas.Series(Y, places), noise)
    assert found == pytest.approx(EXACT.sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("header", "row", "pick"),
    [("", "{slope} * x", ...), ("x,y", "x, {slope} * x", "y"), ("", "x, {slope} * x", (..., 1))],
)
def test_a_programs_output_is_read_in_its_own_form(header, row, pick):
    code = f"print({header!r})\nfor x in {X.tolist()}: print({row}, sep=',')"
    simulator = gl.program_simulator([sys.executable, "-S", "-c", code], executor=2)
    found = log_likelihood(simulator, Y, lambda output, params: dist.Normal(output[pick], 0.3))
    assert found == pytest.approx(EXACT.sum(), abs=1e-4)


def steep_ones_fail(rng, params):
    if params["slope"] > 2:
        raise ArithmeticError("too steep")
    return params["slope"] * X


@pytest.mark.long
def test_a_failure_has_no_weight():
    model = gl.Model(PRIOR, gl.host_simulator(steep_ones_fail, on_error="reject"), Y, noise=normal)
    with pytest.warns(gl.SamplingWarning, match="too steep"):
        posterior = run(model)
    mean, sd, evidence = line_posterior(0.3)
    cut = stats.truncnorm(-np.inf, (2 - mean) / sd, mean, sd)
    evidence += special.log_ndtr((2 - mean) / sd)
    assert_exact(posterior, "slope", cut.mean(), cut.std(), evidence)
    assert np.isnan(model.simulate(0, {"slope": 3.0})).all()


def test_errors_reach_the_caller():
    with pytest.raises(ArithmeticError, match="too steep"):
        run(gl.Model(PRIOR, gl.host_simulator(steep_ones_fail), Y, noise=normal))
    with pytest.raises(ValueError, match="failed at each of 100"):
        gl.Model(PRIOR, gl.host_simulator(lambda rng, params: None), Y, noise=normal)
    with pytest.raises(ValueError, match=r"shape \(3,\), for data of shape \(8,\)"):
        Line().model(lambda output, params: dist.Normal(output[:3], 1))


def test_a_count_about_nan_is_a_failure():
    simulator = gl.host_simulator(lambda rng, params: [1.0, np.nan])
    model = gl.Model(PRIOR, simulator, [1, 2], noise=lambda rate, params: dist.Poisson(rate))
    assert np.isnan(model.simulate(0, AT)).all()
    assert model.log_likelihood(0, AT) == -np.inf


@pytest.mark.long
def test_a_numpy_summary_and_an_epsilon_are_about_the_noisy_data(tmp_path):
    def model(noise):
        about = lambda output, params: dist.Normal(output, noise)  # noqa: E731
        return Line().model(about, summary=lambda y: np.mean(y), epsilon=0.2)

    result = gl.sample(0, model(1.0), max_simulations=12_000, checkpoint=tmp_path, progress=False)
    sd = np.hypot(0.2, 1 / 8**0.5) / X.mean()
    draws = result.samples["slope"]
    assert abs(draws.mean() - Y.mean() / X.mean()) < 0.2 * sd
    assert abs(draws.std() / sd - 1) < 0.15
    with pytest.raises(ValueError, match="Nothing was changed"):
        gl.sample(0, model(2.0), max_simulations=12_000, checkpoint=tmp_path, progress=False)


@pytest.mark.long
def test_a_stopped_run_pays_for_no_call_twice_and_refuses_other_noise(tmp_path):
    class Stopping(Line):
        def __call__(self, rng, params):
            if self.calls == 700:
                raise KeyboardInterrupt
            return super().__call__(rng, params)

    whole = run(Line(0.1).model())
    with pytest.raises(KeyboardInterrupt):
        run(Stopping(0.1).model(), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="Nothing was changed"):
        run(Line(0.1).model(lambda output, params: dist.Normal(output, 1)), checkpoint=tmp_path)
    line = Line(0.1)
    resumed = run(line.model(), checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.samples["slope"], whole.samples["slope"])
    assert line.calls <= whole.num_simulations - 700 + 20  # some are repeated, to know it by


@pytest.mark.long
def test_the_learner_gets_every_call_of_an_attempt_that_gave_up(tmp_path):
    def faint(output, params):
        return dist.Normal(output, 0.001)

    line = Line(0.3)
    posterior = run(line.model(faint), max_simulations=4000, checkpoint=tmp_path)
    assert posterior.method == "learned"
    assert len(posterior.simulations[1]) + 1 == posterior.num_simulations == line.calls <= 4000
    mean, sd, _ = line_posterior(0.3)
    assert abs(posterior.samples["slope"].mean() - mean) < 0.3 * sd
    assert 0.8 < posterior.samples["slope"].std() / sd < 1.3
    again = run(line.model(faint), max_simulations=4000, checkpoint=tmp_path)
    assert again.num_simulations == posterior.num_simulations


@pytest.mark.long
def test_a_move_of_the_noise_alone_simulates_nothing(monkeypatch):
    """Chains make such moves. The prior is conjugate, so each margin is known."""
    monkeypatch.setattr(choice, "BY_IMPORTANCE", 0)
    values = np.array([1.2, 0.4, 2.1, 1.6, 0.9, 1.1])
    means = []

    def level(rng, params):
        means.extend(params["mean"])
        return params["mean"]

    prior = {"mean": dist.Uniform(-10, 10), "precision": dist.Gamma(3, 2)}
    model = gl.Model(
        prior,
        gl.host_simulator(level, batched=True),
        values,
        noise=lambda output, params: dist.Normal(output, params["precision"] ** -0.5),
    )
    posterior = gl.infer(0, model, progress=False)
    shape, rate = 3 + 5 / 2, 2 + 6 * values.var() / 2
    evidence = math.lgamma(shape) - shape * np.log(rate) - math.lgamma(3) + 3 * np.log(2)
    evidence -= 5 / 2 * np.log(2 * np.pi) + np.log(6) / 2 + np.log(20)
    assert_exact(posterior, "precision", shape / rate, shape**0.5 / rate, evidence)
    assert posterior.num_simulations == len(means)
    assert len(set(means)) > 0.98 * len(means)  # the rest are probes, or equal by rounding
