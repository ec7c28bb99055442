"""A `state_space` whose start and step are NumPy, against Kalman and the forward algorithm."""

import numpy as np
import numpyro.distributions as dist
import pandas
import pytest

import glabcjax as gl
from tests.exact import models
from tests.exact.models import LEVELS, NOISE, PRIOR, PULL, TIMES, assert_exact, assert_unbiased


def start(rng, params):
    return rng.normal(params["mean"])


def step(rng, levels, params, row):
    kept = np.exp(-PULL * row["dt"])
    return rng.normal(params["mean"] + kept * (levels - params["mean"]), np.sqrt(1 - kept**2))


def drifting(step=step, levels=LEVELS, **options):
    steps = gl.state_space(
        gl.host_simulator(start, **options),
        gl.host_simulator(step, **options),
        lambda level, params, row: dist.Normal(level, NOISE),
    )
    return gl.Model(PRIOR, steps, pandas.Series(levels, TIMES), missing="ignore")


@pytest.mark.parametrize(("batched", "repeats"), [(True, 5000), (False, 200)])
def test_the_filter_is_unbiased_across_gaps(batched, repeats):
    levels = np.where(np.arange(12) % 4 < 2, LEVELS, np.nan)
    exact = models.drifting_log_likelihood(1.0, levels)
    assert_unbiased(drifting(levels=levels, batched=batched), {"mean": 1.0}, exact, 32, repeats)


@pytest.mark.long
def test_infer_gives_kalmans_answer():
    posterior = gl.infer(0, drifting(batched=True, batch_size=4096), progress=False)
    assert_exact(posterior, "mean", *models.drifting_posterior())


def test_a_discrete_state_may_start_in_jax_and_step_in_numpy():
    def switch(rng, states, params, row):
        return np.where(rng.random(len(states)) < params["stay"], states, 1 - states)

    def observe(state, params, row):
        return {"count": dist.Poisson(1.0 + 4 * state)}

    steps = gl.state_space(lambda key, params: 0, gl.host_simulator(switch, batched=True), observe)
    model = gl.Model({"stay": dist.Uniform()}, steps, pandas.DataFrame({"count": models.COUNTS}))
    assert_unbiased(model, {"stay": 0.7}, models.switching_log_likelihood(0.7), 32, 3000)


def test_what_a_step_raises_reaches_the_caller():
    def late(rng, levels, params, row):
        if row["t"] > 10:
            raise ZeroDivisionError("too late")
        return levels

    model = drifting(late, batched=True)
    with pytest.raises(ZeroDivisionError, match="too late"):
        gl.infer(0, model, progress=False)
    with pytest.raises(ZeroDivisionError, match="too late"):
        model.simulate(0, {"mean": 0.0})


def test_a_state_that_cannot_be_held_is_refused():
    def whole_at_first(rng, levels, params, row):
        return levels.astype(int) if row["t"] == 1 else levels + 0.5

    with pytest.raises(ValueError, match="first gave int32"):
        drifting(whole_at_first, batched=True).log_likelihood(0, {"mean": 0.0})
    with pytest.raises(ValueError, match="one entry for each"):
        drifting(lambda *_: 1.0, batched=True)
    with pytest.raises(ValueError, match="takes no executor"):
        drifting(executor=2)
